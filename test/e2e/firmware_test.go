//go:build linux

package e2e

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	pb "github.com/gravitational/teleport/api/gen/proto/go/teleport/hardwarekeyagent/v1"
	"google.golang.org/grpc/codes"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// countSlowTouches makes the user take a second for each touch, and returns a count of the touches.
func (w *world) countSlowTouches() *atomic.Int32 {
	var n atomic.Int32
	w.card.SetTouchFunc(func() bool {
		time.Sleep(time.Second)
		n.Add(1)
		return true
	})
	return &n
}

func TestLockedCardThatWaitsForTouch(t *testing.T) {
	for name, c := range map[string]struct {
		firmware [3]byte
		key      virtualkey.Key
	}{
		"4.3":                  {[3]byte{4, 3, 7}, virtualkey.Key{}},
		"5.3.1":                {[3]byte{5, 3, 1}, virtualkey.Key{}},
		"5.7":                  {[3]byte{5, 7, 1}, virtualkey.Key{}},
		"imported":             {[3]byte{5, 2, 7}, virtualkey.Key{Imported: true}},
		"imported, PIN always": {[3]byte{5, 2, 7}, virtualkey.Key{Imported: true, PIN: virtualkey.PINAlways}},
	} {
		t.Run(name, func(t *testing.T) {
			c.key.Touch = virtualkey.TouchAlways
			w := loggedIn(t, virtualkey.Config{Firmware: c.firmware, TouchFirst: true}, c.key).serve()
			touches := w.countSlowTouches()
			w.Check(w.sign(0))
			w.card.ForgetVerification()
			w.Check(w.sign(0))
			w.prompts(2)

			// The agent remembers what it has learned about the key, so it spends no touch on finding out again.
			w.Run("hwagent", "lock")
			w.Check(errors.Join(w.sign(ttl), w.sign(ttl)))
			w.Run("hwagent", "lock")
			touches.Store(0)
			w.Check(errors.Join(w.sign(ttl), w.sign(ttl)))
			equal(t, "touches for two signatures", touches.Load(), 2)
			w.prompts(4)

			if !testing.Short() {
				w.card.SetTouchFunc(func() bool { return false })
				w.refused(w.sign(ttl), codes.DeadlineExceeded, "not touched")
				w.prompts(4)
			}
		})
	}
}

func TestYubiKey4StaysUnlockedForOneCommand(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{Firmware: [3]byte{4, 3, 7}}, virtualkey.Key{}).serve()
	start := time.Now()
	for range 3 {
		w.Check(w.sign(0))
		w.awaitCardReleased(testbed.USB1)
	}
	w.promptsInGrace(1, start)
}

func TestYubiKey4IsIdentifiedBeforeItGetsThePIN(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{Firmware: [3]byte{4, 3, 7}}, virtualkey.Key{}).serve()
	w.Check(w.sign(ttl))
	w.awaitLoggedOut()
	w.card.ClearLog()
	w.card.Impersonate(42) // a swap that PC/SC misses
	w.fails(w.signSSH(w.key.SSH()))
	equal(t, "PINs sent to it", w.pinsSent(), 0)
}

func TestOldFirmwareEndsUpLocked(t *testing.T) {
	for _, firmware := range [][3]byte{{4, 3, 7}, {5, 2, 7}, {5, 3, 1}} {
		for name, config := range map[string]virtualkey.Config{
			"refused": {NoLogout: true}, "ignored": {IgnoresLogout: true}, "only by reset": {IgnoresLogout: true, StaysVerified: true},
		} {
			t.Run(fmt.Sprint(firmware, name), func(t *testing.T) {
				config.Firmware = firmware
				w := loggedIn(t, config, virtualkey.Key{Touch: virtualkey.TouchCached}).serve()
				w.card.KeepPower()
				touches := w.countSlowTouches()
				for range 2 {
					w.Check(w.sign(ttl))
					w.awaitCardReleased(testbed.USB1)
					equal(t, "unlocked", w.card.Unlocked(), false)
				}
				w.prompts(1)
				if !config.StaysVerified {
					equal(t, "touches", touches.Load(), 1)
				}
			})
		}
	}
}

func TestWarmUpIsAnsweredFromMemory(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	touch := w.NewKey(w.card, 0x9d, virtualkey.Key{Touch: virtualkey.TouchCached})
	w.serve()
	warmUp := func(key testbed.Slot) (signatures int, err error) {
		request := key.Request(ttl)
		request.Digest = make([]byte, 64)
		request.Hash = pb.Hash_HASH_SHA512
		w.card.ClearLog()
		answer, err := w.GRPC().Sign(t.Context(), request)
		equal(t, "verifies", verifies(key.Public(), request.GetDigest(), answer.GetSignature(), crypto.SHA512), err == nil)
		return count(w.card.Log(), virtualkey.Command.IsSignature), err
	}
	for round, want := range [][2]int{{1, 1}, {0, 1}} {
		for i, key := range []testbed.Slot{w.key, touch} {
			w.Run("hwagent", "lock")
			signatures, err := warmUp(key)
			w.Check(err)
			equal(t, "signing commands", signatures, want[i])
			w.prompts(2*round + i + 1)
		}
	}
	w.awaitLoggedOut()
	w.card.SetCertificate(w.key.ID, nil, false)
	w.refused(w.sign(ttl), codes.PermissionDenied, "not marked")
	_, err := warmUp(w.key)
	w.refused(err, codes.PermissionDenied, "not marked")
	w.awaitCardReleased(testbed.USB1)
	signatures, err := warmUp(w.NewKey(w.card, w.key.ID, virtualkey.Key{}))
	w.Check(err)
	equal(t, "signing commands for a new key", signatures, 1)
}

func TestWarmUpDoesNotWaitForCard(t *testing.T) {
	w := running(t)
	tsh := w.Tsh(w.key, ttl)
	w.Check(tsh.WarmupHardwareKey(t.Context()))
	w.awaitLoggedOut()
	w.card.ClearLog()

	// The card does not answer the PIN until the warm-up is over, and no request follows.
	over := make(chan struct{})
	w.card.Intercept(func(c virtualkey.Command) bool {
		if c.IsPINTry() {
			<-over
		}
		return false
	})
	ctx, cancel := context.WithTimeout(t.Context(), testbed.Timeout)
	defer cancel()
	w.Check(tsh.WarmupHardwareKey(ctx))
	close(over)
	w.Eventually("the card is unlocked for the real request", func() bool { return w.pinsSent() > 0 })
	w.awaitLoggedOut()
	w.prompts(1)
}

func TestYubiKey4ThatAlwaysReportsLockedIsLoggedOut(t *testing.T) {
	for name, config := range map[string]virtualkey.Config{
		"by command":    {},
		"refused":       {NoLogout: true},
		"ignored":       {IgnoresLogout: true},
		"only by reset": {IgnoresLogout: true, StaysVerified: true},
	} {
		t.Run(name, func(t *testing.T) {
			config.Firmware, config.AlwaysReportsLocked = [3]byte{4, 3, 1}, true
			w := loggedIn(t, config, virtualkey.Key{}).serve()
			w.card.KeepPower()
			w.Check(w.sign(ttl))
			w.awaitLoggedOut()
			w.Run("hwagent", "lock")

			// The agent must not mistake reading the retry counter for a logout, and it must not cause a prompt.
			start := time.Now()
			w.Check(w.sign(0))
			w.Run("hwagent", "status")
			w.Check(w.sign(0))
			w.promptsInGrace(2, start)
			w.User.Cancels()
			w.fails(w.sign(time.Nanosecond))
			w.Run("hwagent", "lock")
			w.awaitLoggedOut()
		})
	}
}

func TestCardThatLocksWhenPIVIsReselected(t *testing.T) {
	for _, firmware := range [][3]byte{{4, 3, 7}, {5, 7, 1}} {
		t.Run(fmt.Sprint(firmware), func(t *testing.T) {
			w := loggedIn(t, virtualkey.Config{Firmware: firmware, SelectLocks: true}, virtualkey.Key{}).serve()
			w.card.KeepPower()

			// One tsh command with a TTL of 0 signs three times: for the warm-up, the TLS handshake and the SSH login.
			start := time.Now()
			for range 3 {
				w.Check(w.sign(0))
				w.awaitCardReleased(testbed.USB1)
			}
			w.promptsInGrace(1, start)
			w.Has(w.Run("hwagent", "status"), "PIN not cached")
			w.awaitLoggedOut()

			// `tsh login` asks for the PIN itself, and leaves the card unlocked.
			before := len(w.User.Dialogs())
			equal(t, "exit status", w.Start(w.Standin("unlock", testbed.PIN)).Status(), 0)
			w.Check(w.sign(0))
			w.prompts(before)

			// If another applet was selected in the meantime, the agent selects PIV again.
			w.awaitCardReleased(testbed.USB1)
			w.card.UseFIDO()
			w.Check(w.sign(0))
			w.prompts(before + 1)
		})
	}
}

func TestMissedTouchThatEndsInPCSCError(t *testing.T) {
	config := virtualkey.Config{TouchTimeout: 10 * time.Second, TouchTimeoutTruncates: true}
	w := loggedIn(t, config, virtualkey.Key{Touch: virtualkey.TouchAlways}).serve()
	w.card.KeepPower()
	w.card.SetTouchFunc(func() bool { return false })
	for range 2 { // first with the typed PIN, then with the cached one
		w.refused(w.sign(ttl), codes.DeadlineExceeded, "not touched")
		equal(t, "signing commands", count(w.card.Log(), virtualkey.Command.IsSignature), 1)
		w.awaitLoggedOut()
	}

	// A command that fails at once is not a missed touch, and is sent again.
	w.card.SetTouchFunc(nil)
	happened := w.failOnce(virtualkey.CommandLost, virtualkey.Command.IsSignature)
	w.Check(w.sign(ttl))
	equal(t, "the command failed", happened(), true)
	w.prompts(1)
}
