package trial

import (
	"context"
	"time"

	"github.com/pawlmq/pawl/bench/internal/load"
)

// javaWarmUp is how long a row's Java job runs before it is first measured, for the sake of the client's compilers.
const javaWarmUp = 2 * time.Second

var driverFlags = []string{"-Xms512M", "-Xmx512M", "-Dorg.slf4j.simpleLogger.defaultLogLevel=error"}

// withJavaJob starts a job of the Java clients on the trial's topic, calls use to run it, and stops it.
func (t *trial) withJavaJob(ctx context.Context, job string, settings []string, use func(*load.JavaDriver) error) (err error) {
	h := t.harness
	if h.driver == nil {
		java, err := h.Java(ctx)
		if err != nil {
			return err
		}
		if h.driver, err = load.NewJavaDriver(java.Command(driverFlags, "pawlbench.Clients")); err != nil {
			return err
		}
	}
	defer func() {
		if err != nil { // the JVM is in an unknown state, so the next row gets a new one
			h.dropDriver()
		}
	}()
	if err := h.driver.Start(ctx, job, t.topic, settings...); err != nil {
		return err
	}
	if err := use(h.driver); err != nil {
		return err
	}
	return h.driver.Stop(ctx)
}

// repeatJavaJob measures a job that runs flat out, after a lead-in.
func (t *trial) repeatJavaJob(ctx context.Context, job string, settings ...string) error {
	return t.withJavaJob(ctx, job, settings, func(driver *load.JavaDriver) error {
		lead := leadIn
		if t.harness.driverRow != t.row {
			t.harness.driverRow, lead = t.row, javaWarmUp
		}
		if _, err := driver.Run(ctx, t.span(lead)); err != nil {
			return err
		}
		return t.measure(ctx, flatOutWindow, func(limit time.Duration) (load.Tally, error) { return driver.Run(ctx, limit) })
	})
}

func (h *Harness) dropDriver() {
	if h.driver != nil {
		h.driver.Close()
	}
	h.driver, h.driverRow = nil, ""
}
