package trial

import (
	"context"
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// profile starts a CPU profile of Pawl's first node, if one is wanted. The function
// that it returns waits for that, and adds a profile of the heap.
func (t *trial) profile(ctx context.Context, d time.Duration) (await func() error) {
	if t.harness.ProfileDir == "" || t.server.HTTP == "" {
		return func() error { return nil }
	}
	done := make(chan error, 1)
	go func() { done <- t.saveProfile(ctx, fmt.Sprint("profile?seconds=", math.Ceil(d.Seconds())), "cpu") }()
	return func() error {
		if err := <-done; err != nil {
			return err
		}
		return t.saveProfile(ctx, "heap", "heap")
	}
}

func (t *trial) saveProfile(ctx context.Context, query, kind string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+t.server.HTTP+"/debug/pprof/"+query, nil)
	if err != nil {
		return err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close() //nolint:errcheck // it is only read
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return err
	}
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("asking for a %s profile: %s: %s", kind, resp.Status, body)
	}
	if err := os.MkdirAll(t.harness.ProfileDir, 0o755); err != nil {
		return err
	}
	name := fmt.Sprintf("%s.%s.%s", strings.ReplaceAll(t.row, "/", "-"), t.contender.ID, kind)
	return os.WriteFile(filepath.Join(t.harness.ProfileDir, name), body, 0o644)
}
