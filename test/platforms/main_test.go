//go:build linux && platforms

// Package platforms tests hwagent on Debian 13, and hwagent.exe under its Wine. The
// tests change the system, so they run only in the one that scripts/debian13 throws
// away. Start them with scripts/test-platforms.
package platforms

import (
	"encoding/json"
	"os"
	"testing"
	"time"

	"hwagent/internal/command/doctor"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

func TestMain(m *testing.M) { os.Exit(testbed.Main(m.Run)) }

// A world is a test's own testbed.
type world struct {
	*testbed.Bed
	t     *testing.T
	card  *virtualkey.Card
	key   testbed.Slot
	login testbed.Login
}

func newWorld(t *testing.T) *world {
	t.Helper()
	if _, err := os.Stat("/etc/hwagent-throwaway"); err != nil {
		t.Fatal("this test changes the system: run it with scripts/test-platforms")
	}
	return &world{Bed: testbed.ForTest(t), t: t}
}

// logIn plugs in a card with key in slot 9e, and writes a login for it.
func (w *world) logIn(key virtualkey.Key) {
	w.t.Helper()
	w.card = w.NewCard(testbed.USB1, virtualkey.Config{})
	w.key = w.NewKey(w.card, 0x9e, key)
	w.login = w.Login(w.key, testbed.Login{TTL: 15 * time.Minute})
}

// ends waits for a program, checks its exit status, and returns its output.
func (w *world) ends(p *testbed.Process, want int) string {
	w.t.Helper()
	if p.Status() != want {
		w.t.Fatalf("%q: %v, want exit status %d:\n%s", p.Args, p.ProcessState, want, &p.Output)
	}
	return p.Output.String()
}

// findings returns the fixes in the output of `doctor --json`, by code.
func (w *world) findings(output string) map[string]string {
	w.t.Helper()
	var report doctor.Report
	if err := json.Unmarshal([]byte(output), &report); err != nil {
		w.t.Fatalf("%v in:\n%s", err, output)
	}
	fixes := make(map[string]string)
	for _, f := range report.Findings {
		fixes[f.Code] = f.Fix
	}
	return fixes
}
