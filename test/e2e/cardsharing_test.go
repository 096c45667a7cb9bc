//go:build linux

package e2e

import (
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	"hwagent/internal/card"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// startBrowser starts a process that loads OpenSC's module as a browser does, and then leaves its connection to the
// card idle.
func (w *world) startBrowser() *testbed.Process {
	w.t.Helper()
	module := testbed.Find("/usr/lib/*/opensc-pkcs11.so")
	w.Need(module != "", "opensc-pkcs11")
	p := w.Start(w.Command("/usr/bin/python3", "-c", `
import ctypes, sys, time
opensc, slots = ctypes.CDLL(sys.argv[1]), ctypes.c_ulong()
opensc.C_Initialize(None)
opensc.C_GetSlotList(True, None, ctypes.byref(slots))
print("tokens:", slots.value, flush=True)
time.sleep(3600)`, module))
	p.Await("tokens: 1")
	equal(w.t, "tsh can open the card", w.PCSC.OpensLikeTsh(testbed.USB1), false)
	return p
}

func TestCardSharedWithBrowser(t *testing.T) {
	for name, config := range map[string]virtualkey.Config{
		"5.7":             {},
		"logout by reset": {Firmware: [3]byte{5, 2, 7}, NoLogout: true, StaysVerified: true},
	} {
		t.Run(name, func(t *testing.T) {
			w := loggedIn(t, config, virtualkey.Key{})
			browser := w.startBrowser()
			w.serve()
			for range 2 { // first with the typed PIN, then with the cached one
				w.Check(w.sign(ttl))
				w.Check(w.signSSH(w.login.Certificate))
				w.awaitLoggedOut()
			}
			equal(t, "failures", w.signConcurrently(20)(), 0)
			w.prompts(1)
			w.Run("hwagent", "attest", "--roots", w.writeRoots())
			w.runWithInput(0, "y\n", "setup", "--policy", "hardware_key")
			w.checkPreparedSlot(0x9a, virtualkey.PINNever, virtualkey.TouchNever)
			w.Has(w.exits(0, "[card-shared]", "hwagent", "doctor"), "tsh login", fmt.Sprintf(" (pid %d)", browser.Process.Pid))

			w.card.SetCertificate(w.key.ID, nil, false)
			w.refused(w.sign(ttl), codes.PermissionDenied, "not marked")
		})
	}
}

func TestNoOtherProgramGetsCardBetweenPINAndLogout(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{Touch: virtualkey.TouchAlways})
	w.startBrowser()
	sharer := w.Standin("share", testbed.ReaderNames[0])
	touch := make(chan bool)
	w.card.SetTouchFunc(func() bool { return <-touch })
	w.serve()
	done := background(func() error { return w.sign(ttl) })
	w.awaitLog("Touch your YubiKey", 1)
	other := w.Start(sharer)
	touch <- true
	other.Await("holding")
	equal(t, "the other program finds the card unlocked", w.card.Unlocked(), false)
	w.Check(<-done)
	w.refused(w.sign(ttl), codes.Unavailable, "another program is holding")
}

func TestSSHWaitsForCardThatIsBusyAtStartup(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	cluster := w.StartTeleport(w.key, testbed.Login{TTL: ttl})
	cluster.Login("", 0)
	for i, server := range []*testbed.SSHD{cluster.PlainSSHD("plain"), cluster.Node("", "node", 3022)} {
		holder := w.PCSC.Hold(testbed.USB1)
		w.serve()
		if i == 1 { // For a node, the agent waits for the card even long after its start.
			time.Sleep(card.BusyWait)
		}
		login := w.Start(w.Command("ssh", server.Args("true", "-v")...))
		login.Await("bound agent to hostkey")
		time.Sleep(500 * time.Millisecond)
		holder.Kill()
		equal(t, "ssh's exit status", login.Status(), 0)
		w.agent.Kill()
	}
}

// failOnce injects fault into the next command that match accepts. happened reports whether it has done so.
func (w *world) failOnce(fault virtualkey.Fault, match func(virtualkey.Command) bool) (happened func() bool) {
	var done atomic.Bool
	w.card.InjectFaults(func(c virtualkey.Command) virtualkey.Fault {
		if !match(c) || done.Swap(true) {
			return virtualkey.NoFault
		}
		return fault
	})
	return done.Load
}

func TestOneCommandFailsWhileTheCardStaysIn(t *testing.T) {
	w := running(t)
	w.Check(w.sign(ttl))
	for _, ins := range []byte{virtualkey.Select, virtualkey.GetSerial, virtualkey.GetData, virtualkey.GetMetadata, virtualkey.Verify, virtualkey.Authenticate} {
		for _, fault := range []virtualkey.Fault{virtualkey.CommandLost, virtualkey.ResponseLost} {
			w.awaitLoggedOut()
			w.card.UseFIDO() // so that PIV must be selected
			happened := w.failOnce(fault, func(c virtualkey.Command) bool { return c.Ins == ins })
			w.Check(w.signSSH(w.login.Certificate))
			equal(t, fmt.Sprintf("command %x failed", ins), happened(), true)
		}
	}
	w.awaitLoggedOut() // Otherwise the fault could hit the previous signature's logout.
	w.card.UseFIDO()
	happened := w.failOnce(virtualkey.CommandLost, isLogout)
	w.Check(w.sign(ttl))
	w.Eventually("a logout fails", happened)
	w.awaitLoggedOut()

	w.card.InjectFaults(func(virtualkey.Command) virtualkey.Fault { return virtualkey.CommandLost })
	w.refused(w.sign(ttl), codes.Unavailable, "did not answer", "browser")
	w.card.InjectFaults(nil)
	w.Check(w.sign(ttl))
	w.prompts(1)
}

func TestPINWhoseResponseWasLostCostsOneTry(t *testing.T) {
	onFirmware(t, [][3]byte{{5, 2, 7}, {5, 7, 1}}, func(t *testing.T, w *world) {
		wasLost := w.failOnce(virtualkey.ResponseLost, virtualkey.Command.IsPINTry)
		w.User.Types("111111", testbed.PIN)
		w.Check(w.sign(ttl))
		equal(t, "the second prompt says", w.User.Dialogs()[1].Problem, "Wrong PIN. 2 tries left.")
		equal(t, "a response was lost", wasLost(), true)
		w.awaitLoggedOut()

		w.card.SetPIN("97531086", 3)
		wasLost = w.failOnce(virtualkey.ResponseLost, virtualkey.Command.IsPINTry)
		w.refused(w.sign(ttl), codes.Unauthenticated, "already rejected") // The user types the old PIN too.
		equal(t, "a response was lost", wasLost(), true)
		equal(t, "tries", w.card.Tries(), 2)

		wasLost = w.failOnce(virtualkey.ResponseLost, virtualkey.Command.IsPINTry)
		w.User.Types("97531086")
		w.Check(w.sign(ttl))
		equal(t, "a response was lost", wasLost(), true)
		w.prompts(6)
	})
}

func TestPCSCConnectionsCanBeClosedConcurrently(t *testing.T) {
	w := newWorld(t).withCard(virtualkey.Config{})
	cmd := w.Standin("churn", testbed.ReaderNames[testbed.USB1])
	cmd.Env = append(cmd.Env, "MALLOC_PERTURB_=165", "GOMAXPROCS=16") // This makes a use after free crash.
	p := w.Start(cmd)
	if p.Status() != 0 {
		t.Fatal(&p.Output)
	}
}
