//go:build linux && platforms

// Package platforms tests hwagent on Debian 13, and hwagent.exe under Debian's Wine. The tests change the
// system, so they run only in the disposable one that scripts/debian13 creates. Start them with
// scripts/test-platforms.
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

// A fixture is one test's testbed, with its card and login.
type fixture struct {
	*testbed.Bed
	t     *testing.T
	card  *virtualkey.Card
	key   testbed.Slot
	login testbed.Login
}

func newFixture(t *testing.T) *fixture {
	t.Helper()
	if _, err := os.Stat("/etc/hwagent-throwaway"); err != nil {
		t.Fatal("this test changes the system: run it with scripts/test-platforms")
	}
	return &fixture{Bed: testbed.ForTest(t), t: t}
}

// logIn plugs in a card with key in slot 9e, and writes a login for it.
func (w *fixture) logIn(key virtualkey.Key) {
	w.t.Helper()
	w.card = w.NewCard(testbed.USB1, virtualkey.Config{})
	w.key = w.NewKey(w.card, 0x9e, key)
	w.login = w.Login(w.key, testbed.Login{TTL: 15 * time.Minute})
}

// expectExit waits for a program, checks its exit status, and returns its output.
func (w *fixture) expectExit(p *testbed.Process, want int) string {
	w.t.Helper()
	if p.Status() != want {
		w.t.Fatalf("%q: %v, want exit status %d:\n%s", p.Args, p.ProcessState, want, &p.Output)
	}
	return p.Output.String()
}

// doctorFixes returns the fixes in the output of `doctor --json`, by code.
func (w *fixture) doctorFixes(output string) map[string]string {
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
