//go:build linux

package e2e

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// signUntilPrompt signs continuously until the second prompt appears. It checks that the prompt comes no earlier than
// limit, and that every request that starts after limit causes it.
func (w *world) signUntilPrompt(ttl, limit time.Duration) {
	w.t.Helper()
	before := time.Now()
	client := w.GRPC()
	w.Check(client.SignWith(w.t.Context(), w.key, ttl))
	for entered := time.Now(); len(w.User.Dialogs()) == 1; {
		late := time.Since(entered) > limit
		w.Check(client.SignWith(w.t.Context(), w.key, ttl))
		if late {
			w.prompts(2)
		}
	}
	if took := time.Since(before); took < limit {
		w.t.Fatalf("prompted again after only %v", took)
	}
}

func TestTTLIsNotExtendedByUse(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{Timings: virtualkey.Realistic}, virtualkey.Key{}).serve()
	w.signUntilPrompt(3*time.Second, 3*time.Second)
}

func TestTTLZeroAllowsFiveSeconds(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{Timings: virtualkey.Realistic}, virtualkey.Key{}).serve()
	w.signUntilPrompt(0, 5*time.Second)
	equal(t, "PINs sent to the card", w.pinsSent(), 2)
	w.Has(w.Run("hwagent", "status"), "PIN not cached")
	w.awaitCardReleased(testbed.USB1)
	w.awaitLoggedOut()
}

func TestLogoutWaitsForBusyCard(t *testing.T) {
	w := running(t)
	w.Check(w.sign(0))
	holder := w.PCSC.Hold(testbed.USB1)
	time.Sleep(5500 * time.Millisecond) // The logout is due after five seconds.
	holder.Kill()
	w.awaitLoggedOut()
}

func TestEachRequestBringsItsOwnTTL(t *testing.T) {
	w := running(t)
	const shortTTL = 6 * time.Second
	w.Check(w.sign(shortTTL))
	expiry := time.Now().Add(shortTTL)
	w.User.Cancels()
	w.Check(w.sign(time.Hour))
	w.User.Types(testbed.PIN)
	time.Sleep(time.Until(expiry))
	w.Has(w.Run("hwagent", "status"), "PIN not cached")
	before := len(w.User.Dialogs())
	w.Check(w.sign(time.Hour))
	w.prompts(before + 1)

	time.Sleep(100 * time.Millisecond)
	w.Check(w.sign(50 * time.Millisecond))
	w.prompts(before + 2)
}

func TestPINAlways(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{PIN: virtualkey.PINAlways}).serve()
	for range 3 {
		w.Check(w.sign(0))
	}
	w.prompts(3)
	equal(t, "failures", w.signConcurrently(10)(), 0)
	w.prompts(4)
}

func TestWhatWipesThePIN(t *testing.T) {
	w := running(t)
	hangups := 0
	for _, wipe := range []func(){
		func() { w.Run("hwagent", "lock") },
		func() { w.Run("ssh-add", "-D") },
		func() {
			w.Check(w.agent.Process.Signal(syscall.SIGHUP))
			hangups++
			w.awaitLog("reason=SIGHUP", hangups)
		},
		func() {
			w.PCSC.Unplug(testbed.USB1)
			w.PCSC.Plug(testbed.USB1, w.card)
		},
	} {
		for _, ttl := range []time.Duration{ttl, 0} { // first with a cached PIN, then with only the card unlocked
			before := len(w.User.Dialogs())
			w.Check(w.sign(ttl))
			w.prompts(before + 1)
			wipe()
			equal(t, "the card is unlocked", w.card.Unlocked(), false)
		}
		before := len(w.User.Dialogs())
		w.Check(w.sign(ttl))
		wipe()
		w.Check(w.sign(ttl))
		w.prompts(before + 2)
		w.Run("hwagent", "lock")
	}
}

func TestCardIsLeftLoggedOut(t *testing.T) {
	t.Run("by command", func(t *testing.T) {
		w := running(t)
		w.Check(w.sign(ttl))
		w.awaitLoggedOut()
		w.awaitCardReleased(testbed.USB1)
	})
	t.Run("by reset", func(t *testing.T) {
		w := loggedIn(t, virtualkey.Config{NoLogout: true}, virtualkey.Key{}).serve()
		w.Check(w.sign(ttl))
		holder := w.PCSC.Hold(testbed.USB1) // This keeps the card powered.
		equal(t, "unlocked", w.card.Unlocked(), false)
		holder.Kill()
		w.Check(w.sign(ttl))
		w.prompts(1)
	})
}

func TestAnotherProgramsUnlockServesOnlyTsh(t *testing.T) {
	onFirmware(t, [][3]byte{{4, 3, 7}, {5, 2, 7}, {5, 7, 1}}, func(t *testing.T, w *world) {
		w.card.KeepPower()
		w.User.Cancels()
		unlock := func() {
			w.list()
			equal(t, "exit status", w.Start(w.Standin("unlock", testbed.PIN)).Status(), 0)
			equal(t, "left unlocked", w.card.Unlocked(), true)
		}
		unlock()
		w.fails(w.signSSH(w.key.SSH()))
		w.prompts(1)

		unlock()
		w.Check(w.sign(ttl))
		for used := time.Now(); ; time.Sleep(50 * time.Millisecond) {
			late := time.Since(used) > 5*time.Second
			if w.sign(ttl) != nil {
				break
			}
			equal(t, "served after five seconds", late, false)
		}
		w.prompts(2)

		w.awaitLoggedOut()
		unlock()
		w.Check(w.sign(0))
		w.awaitLoggedOut()
	})
}

func TestCommandRightAfterTshLoginNeedsNoPrompt(t *testing.T) {
	w, _ := withSSHConfig(t, virtualkey.Key{}, 0)
	w.card.KeepPower()
	w.TshLogin()
	start := time.Now()
	w.Lacks(w.agent.Output.String(), "msg=signed") // The login itself signs directly on the card.
	w.Run("tsh", "ssh", "node")
	w.awaitLog("msg=signed", 3)
	w.promptsInGrace(0, start)
}

func TestSlowTouchCausesNoSecondPrompt(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{Touch: virtualkey.TouchCached}).serve()
	const slow = 6 * time.Second
	w.card.SetTouchFunc(func() bool {
		time.Sleep(slow)
		return true
	})
	touched := time.Now().Add(slow)
	w.Check(errors.Join(w.sign(0), w.sign(0)))
	w.promptsInGrace(1, touched)
	w.awaitLoggedOut()
}

func TestChangedPINCostsOneTry(t *testing.T) {
	w := running(t)
	w.Check(w.sign(ttl))
	w.awaitLoggedOut()
	w.card.ClearLog()
	w.card.SetPIN("97531086", 3)
	reply := w.User.Pauses()
	wait := w.signConcurrently(50)
	equal(t, "problem", w.awaitPrompt(2).Problem, "2 tries left.")
	w.Eventually("all requests have arrived", func() bool { return w.status().Waiting == 50 })
	reply <- false
	equal(t, "failures", wait(), 50)
	equal(t, "PINs sent to the card", w.pinsSent(), 1)
}

func TestLastTryIsNeverSpentFromTheCache(t *testing.T) {
	onFirmware(t, [][3]byte{{5, 2, 7}, {5, 3, 1}, {5, 7, 1}}, func(t *testing.T, w *world) {
		w.Check(w.sign(ttl))
		w.awaitLoggedOut()
		w.card.SetPIN("97531086", 1)
		w.User.Cancels()
		w.refused(w.sign(ttl), codes.Aborted, "cancelled")
		equal(t, "tries", w.card.Tries(), 1)
		w.Has(w.User.Dialogs()[1].Problem, "LAST TRY")
	})
}

func TestWrongPINs(t *testing.T) {
	w := running(t)
	w.User.Types("111111", "", "222222", "123456789", testbed.PIN)
	w.Check(w.sign(ttl))
	for i, want := range []string{
		"", "Wrong PIN. 2 tries left.", "This did not count as a PIN attempt: the PIN is empty. 2 tries left.",
		"Wrong PIN. LAST TRY: one more wrong PIN blocks the YubiKey.",
		"This did not count as a PIN attempt: the PIN is too long: it must have at most 8 characters. LAST TRY: one more wrong PIN blocks the YubiKey.",
	} {
		equal(t, "problem", w.User.Dialogs()[i].Problem, want)
	}
	equal(t, "PINs sent to the card", w.pinsSent(), 3)

	w.Run("hwagent", "lock")
	w.User.Types("111111") // like a script that always gives the same PIN
	for range 4 {
		w.refused(w.sign(ttl), codes.Unauthenticated, "already rejected")
		w.Run("ssh-add", "-D")
	}
	equal(t, "tries", w.card.Tries(), 2)
	w.card.SetPIN("111111", 3) // Now that PIN is the right one.
	w.Check(w.sign(ttl))
	w.Run("hwagent", "lock")

	w.User.Types("222222", "333333", "444444")
	w.refused(w.sign(ttl), codes.FailedPrecondition, "blocked", "ykman piv access unblock-pin")
	before := len(w.User.Dialogs())
	w.refused(w.sign(ttl), codes.FailedPrecondition, "blocked")
	w.prompts(before)
	w.Lacks(w.agent.Output.String(), "111111", "222222", "333333")
}

func TestFactoryPINIsRefused(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{PIN: "123456"}, virtualkey.Key{}).serve()
	w.User.Types("123456")
	w.refused(w.sign(ttl), codes.FailedPrecondition, "factory PIN", "ykman piv access change-pin")
	equal(t, "PINs sent to the card", w.pinsSent(), 0)
}

func TestConcurrentRequestsShareOnePrompt(t *testing.T) {
	w := running(t)
	reply := w.User.Pauses()
	wait := w.signConcurrently(100)
	w.awaitPrompt(1)
	w.awaitCardReleased(testbed.USB1)
	reply <- true
	equal(t, "failures", wait(), 0)
	w.prompts(1)
}

func TestCancelFailsAllWaitingRequests(t *testing.T) {
	w := running(t)
	reply := w.User.Pauses()
	wait := w.signConcurrently(100)
	w.awaitPrompt(1)
	w.Eventually("all requests have arrived", func() bool { return w.status().Waiting == 100 })
	reply <- false
	equal(t, "failures", wait(), 100)
	w.prompts(1)
	w.User.Types(testbed.PIN)
	w.Check(w.sign(ttl))
}

func TestPromptEndsAfterItsLastClientLeaves(t *testing.T) {
	w := running(t)
	reply := w.User.Pauses()
	for round, stay := range []bool{false, true} {
		ctx, leave := context.WithCancel(t.Context())
		client := w.GRPC()
		conn := w.Dial(w.SSHSocket)
		first := background(func() error { return client.SignWith(ctx, w.key, ttl) })
		dialog := w.awaitPrompt(round + 1)
		second := background(func() error { return testbed.SignSSH(newClient(conn), w.key.SSH()) })
		w.Eventually("both requests are waiting", func() bool { return w.status().Waiting == 2 })
		leave()
		w.fails(<-first)
		w.Eventually("one request is waiting", func() bool { return w.status().Waiting == 1 })
		if stay {
			reply <- true
			w.Check(<-second)
		} else {
			conn.Close()
			w.fails(<-second)
		}
		w.awaitClosed(dialog)
	}
	w.prompts(2)
	equal(t, "signatures", count(w.card.Log(), virtualkey.Command.IsSignature), 1)
}

func TestDialogOutlivesItsCallerAndServesNextAttempt(t *testing.T) {
	w := running(t)
	reply := w.User.Pauses()
	server := w.StartSSHD("node1")
	login := w.Start(w.Command("ssh", server.Args("true")...))
	dialog := w.awaitPrompt(1)
	login.Kill() // as ssh does to its ProxyCommand when ConnectTimeout ends
	w.awaitLog("outcome=client-left", 1)
	time.Sleep(time.Second) // The user is still typing.

	w.User.Cancels()
	reply <- true
	w.awaitClosed(dialog)
	w.Run("ssh", server.Args("true")...)
	w.prompts(1)
	equal(t, "signed for the caller that left", count(w.card.Log(), virtualkey.Command.IsSignature) > 1, false)
}

func TestPromptTimesOut(t *testing.T) {
	if testing.Short() {
		t.Skip("takes a minute")
	}
	w := running(t)
	w.User.Pauses()
	start := time.Now()
	w.refused(w.sign(ttl), codes.DeadlineExceeded, "60 s")
	equal(t, "waited a minute", time.Since(start) >= time.Minute, true)
	w.awaitClosed(w.awaitPrompt(1))
}

func TestTouch(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{TouchTimeout: time.Second}, virtualkey.Key{Touch: virtualkey.TouchAlways})
	other := w.NewKey(w.NewCard(testbed.USB2, virtualkey.Config{}), 0x9a, virtualkey.Key{PIN: virtualkey.PINNever})
	w.serve()
	touch := make(chan bool)
	w.card.SetTouchFunc(func() bool { return <-touch })
	// The touch is missed twice: right after the PIN was typed, and then with the card still unlocked.
	for round := range 2 {
		done := background(func() error { return w.sign(ttl) })
		w.awaitLog(`title="Touch your YubiKey"`, round+1)
		w.Login(w.key, testbed.Login{TTL: ttl}) // Listing must not block, even if the cached list is out of date.
		w.Has(w.list(), listedCert)
		_, err := w.GRPC().Ping(t.Context(), nil)
		w.Check(errors.Join(err, w.signWith(other, 0)))
		touch <- false
		w.refused(<-done, codes.DeadlineExceeded, "not touched")
		equal(t, "signing commands", count(w.card.Log(), virtualkey.Command.IsSignature), 1)
	}
	w.card.SetTouchFunc(nil)
	w.Check(w.sign(ttl))
	w.card.ForgetVerification() // The card gives the same error, but at once, so it is not a missed touch.
	w.Check(w.sign(ttl))
	w.prompts(1)
}

func TestMalformedPINNeverReachesCard(t *testing.T) {
	const tooShort = "the PIN is too short: it must have at least 6 characters"
	for _, firmware := range [][3]byte{{4, 3, 1}, {5, 7, 1}} {
		t.Run(fmt.Sprint(firmware), func(t *testing.T) {
			config := virtualkey.Config{Firmware: firmware, ManagementKey: make([]byte, 24)}
			w := loggedIn(t, config, virtualkey.Key{}).serve()
			w.card.ProtectManagementKey()
			checkNoTrySpent := func(where string) {
				t.Helper()
				rejected := func(c virtualkey.Command) bool { return c.IsPINTry() && c.Status != 0x9000 }
				equal(t, "tries spent by "+where, count(w.card.Log(), rejected), 0)
			}

			w.User.Types("s -la", testbed.PIN) // the rest of a line that was typed ahead
			w.Check(w.sign(ttl))
			equal(t, "problem", w.User.Dialogs()[1].Problem, "This did not count as a PIN attempt: "+tooShort+". 3 tries left.")
			w.Run("hwagent", "lock")
			w.User.Types("y")
			w.refused(w.sign(ttl), codes.InvalidArgument, tooShort)
			checkNoTrySpent("the prompt")

			w.Has(w.runWithInput(1, "12345\n", "unlock"), tooShort)
			screen := w.inTerminal(w.Command("hwagent", "unlock"))
			screen.answer("PIN of YubiKey", "12345")
			screen.await(tooShort)
			screen.answer("PIN of YubiKey", testbed.PIN)
			equal(t, "exit status", screen.Status(), 0)
			checkNoTrySpent("unlock")

			typos := "12345\n123456789\n" + testbed.PIN + "\n"
			w.Has(w.runWithInput(0, typos, "check-card"), tooShort, "too long")
			w.Has(w.runWithInput(1, "\n\n\n"+testbed.PIN+"\n", "check-card"), "the PIN is empty")
			checkNoTrySpent("check-card")

			w.card.SetCertificate(w.key.ID, nil, false)
			w.Has(w.runWithInput(0, "\n"+typos, "setup", "--mark-only", "--slot", "9e"), tooShort, "too long")
			checkNoTrySpent("setup")
		})
	}
}

func TestOldFirmwareMayHaveAShortPIN(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{Firmware: [3]byte{4, 3, 0}, PIN: "2468"}, virtualkey.Key{}).serve()
	w.User.Types("2468")
	w.Check(w.sign(ttl))
	w.prompts(1)
	w.runWithInput(0, "2468\n", "check-card")
}
