//go:build linux

package e2e

import (
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

func TestCheckCard(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{TouchTimeout: time.Second}, virtualkey.Key{Touch: virtualkey.TouchAlways})
	w.NewKey(w.card, 0x9a, virtualkey.Key{PIN: virtualkey.PINNever})
	var touches atomic.Int32
	w.card.SetTouchFunc(func() bool { return touches.Add(1) > 1 })
	report := w.runWithInput(0, testbed.PIN+"\n", "check-card")
	w.Has(report, "slot 9e", "ok      sharing", "ok      touch", "timed", "ok      logout", "ok      reset", "survives a reconnect: true")
	equal(t, "unlocked", w.card.Unlocked(), false)
	w.Has(w.runWithInput(0, "", "check-card", "--slot", "9a"), "skipped touch: this key needs no touch; try --slot 9e", "skipped logout", "passed all the checks")
	w.Has(w.runWithInput(1, "", "check-card", "--slot", "9c"), "marked")

	w.Has(w.runWithInput(1, "111111\n", "check-card"), "wrong PIN")
	equal(t, "tries", w.card.Tries(), 2)
	equal(t, "writes", count(w.card.Log(), isWrite), 0)
}

func TestCheckCardReportsUnexpectedBehaviour(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{IgnoresLogout: true}, virtualkey.Key{})
	w.Has(w.runWithInput(1, testbed.PIN+"\n", "check-card"), "DIFFERS logout", "please report")
}

// A slow machine looks like a card that waits for a touch, so the cards that do not
// wait are tested on a fake clock, in package cardcheck.
func TestCheckCardMeasuresUndocumentedBehaviour(t *testing.T) {
	config := virtualkey.Config{TouchTimeout: 2 * time.Second, TouchFirst: true, LogoutEndsTouch: true}
	w := loggedIn(t, config, virtualkey.Key{Touch: virtualkey.TouchCached})
	cmd := w.Command("hwagent", "check-card")
	cmd.Stdin = strings.NewReader(testbed.PIN + "\n")
	var report testbed.Buffer
	cmd.Stdout = &report
	w.card.SetTouchFunc(func() bool {
		time.Sleep(1500 * time.Millisecond)
		return strings.Contains(report.String(), "From here on")
	})
	equal(t, "exit status", w.Start(cmd).Status(), 0)
	w.Has(report.String(), "waits for the touch before it refuses: true", "touch survives a logout: false",
		"touch survives a reset: false", "touch survives 6 s of idle time: false")
}

func TestCheckCardTreatsPCSCErrorAsMissedTouch(t *testing.T) {
	config := virtualkey.Config{TouchTimeout: 10 * time.Second, TouchTimeoutTruncates: true}
	w := loggedIn(t, config, virtualkey.Key{PIN: virtualkey.PINNever, Touch: virtualkey.TouchAlways})
	var touches atomic.Int32
	w.card.SetTouchFunc(func() bool { return touches.Add(1) > 1 })
	w.Has(w.runWithInput(0, "", "check-card"), "ok      touch")
}
