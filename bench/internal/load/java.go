package load

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strings"
	"time"
)

// A JavaDriver is a JVM that runs jobs with Kafka's Java clients, one job at a time. The class pawlbench.Clients
// lists the jobs. After any error the JVM has ended.
type JavaDriver struct {
	process  *exec.Cmd
	commands io.Writer
	answers  *json.Decoder
	stderr   bytes.Buffer
	topic    *Topic // of the present job
}

// NewJavaDriver starts the command, which must run pawlbench.Clients.
func NewJavaDriver(command []string) (*JavaDriver, error) {
	d := &JavaDriver{process: exec.Command(command[0], command[1:]...)}
	d.process.Stderr = &d.stderr
	stdin, inErr := d.process.StdinPipe()
	stdout, outErr := d.process.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return nil, err
	}
	d.commands, d.answers = stdin, json.NewDecoder(stdout)
	return d, d.process.Start()
}

// Start sets a job up on the topic. Each setting is NAME=VALUE, and a name with a dot goes to the job's clients.
func (d *JavaDriver) Start(ctx context.Context, job string, t *Topic, settings ...string) error {
	d.topic = t
	_, err := d.ask(ctx, slices.Concat([]string{"start", job, "topic=" + t.Name}, t.route.javaSettings(), settings)...)
	return err
}

// Run runs the job for about that long, and credits the topic with what the job wrote to it.
func (d *JavaDriver) Run(ctx context.Context, limit time.Duration) (Tally, error) {
	answer, err := d.ask(ctx, "run", fmt.Sprint(limit.Milliseconds()))
	for partition, offsets := range answer.Written {
		d.topic.Credit(int32(partition), offsets, 0)
	}
	return Tally{Records: answer.Records}, err
}

// Stop closes the job's clients.
func (d *JavaDriver) Stop(ctx context.Context) error {
	_, err := d.ask(ctx, "stop")
	return err
}

// Close ends the JVM.
func (d *JavaDriver) Close() {
	d.kill()
	_ = d.process.Wait() // it was killed
}

func (d *JavaDriver) kill() { _ = d.process.Process.Kill() } // it may have ended already

type javaAnswer struct {
	Records int64
	Written []int64 // offsets, by partition
}

func (d *JavaDriver) ask(ctx context.Context, fields ...string) (answer javaAnswer, err error) {
	defer context.AfterFunc(ctx, d.kill)()
	if _, err = fmt.Fprintln(d.commands, strings.Join(fields, "\t")); err == nil {
		err = d.answers.Decode(&answer)
	}
	if err != nil {
		d.Close()
		return answer, fmt.Errorf("telling the Java clients to %s: %w\n%s", fields[0], err, &d.stderr)
	}
	return answer, nil
}
