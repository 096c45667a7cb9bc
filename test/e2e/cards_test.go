//go:build linux

package e2e

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

func TestBusyCard(t *testing.T) {
	w := running(t)
	w.Check(w.sign(ttl))
	holder := w.PCSC.Hold(testbed.USB1)
	equal(t, "keys listed while the card is busy", w.list(), listedBoth)
	w.refused(w.sign(ttl), codes.Unavailable, "another program is holding")
	done := background(func() error { return w.sign(ttl) })
	w.Eventually("the request has arrived", func() bool { return w.status().Waiting == 1 || len(done) > 0 })
	holder.Kill()
	w.Check(<-done)
	w.prompts(1)
}

func TestCardInAnotherProgramsTransaction(t *testing.T) {
	w := running(t)
	w.Check(w.sign(ttl))
	sharer := w.Start(w.Standin("share", testbed.ReaderNames[0]))
	sharer.Await("holding")
	w.refused(w.sign(ttl), codes.Unavailable, "another program is holding")
	equal(t, "keys listed while the card is busy", w.list(), listedBoth)
	w.exits(1, "[card-busy]", "hwagent", "doctor")
	sharer.Kill()
	w.Check(w.sign(ttl))
	w.awaitCardReleased(testbed.USB1)
}

func TestSeveralYubiKeysAndOtherCards(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	w.NewCard(testbed.USB2, virtualkey.Config{NoPIV: true})
	nfc := w.NewKey(w.NewCard(testbed.NFC1, virtualkey.Config{PIN: "24681357"}), 0x9a, virtualkey.Key{})
	bankCard := w.NewCard(testbed.NFC2, virtualkey.Config{Anonymous: true})
	holder := w.PCSC.Hold(testbed.NFC1)
	w.serve()
	equal(t, "listed", w.list(), listedBoth)
	w.Check(w.sign(ttl))
	w.refused(w.signWith(nfc, ttl), codes.Unavailable, "another program")

	holder.Kill()
	w.User.Types("24681357")
	w.Check(w.signWith(nfc, ttl))
	w.Has(w.User.Dialogs()[1].Text, "YubiKey 12345680")
	equal(t, "tries", nfc.Card.Tries(), 3)
	w.awaitListed("YubiKey 12345680 slot 9a")
	w.Has(w.list(), listedCert)
	w.Check(w.sign(ttl))
	w.prompts(2)
	for reader := range testbed.ReaderNames {
		w.awaitCardReleased(reader)
	}
	equal(t, "commands sent to a card that is not a YubiKey", len(bankCard.Log()), 0)
}

func TestSwappedCardNeverGetsThePIN(t *testing.T) {
	w := running(t)
	w.Check(w.sign(ttl))
	w.awaitLoggedOut()
	w.PCSC.Unplug(testbed.USB1)
	// Write the key before plugging the card in. The agent reads a card on insertion, and cannot see NewKey write to it.
	twin := w.NewKey(virtualkey.New(virtualkey.Config{Serial: 42, PIN: "24681357"}), w.key.ID, w.key.Key)
	w.PCSC.Plug(testbed.USB1, twin.Card)
	w.User.Cancels()
	w.awaitListed("YubiKey 42")
	w.fails(w.signSSH(twin.SSH()))
	equal(t, "PINs sent to it", count(twin.Card.Log(), virtualkey.Command.IsPINTry), 0)
}

func TestAgentAsksForAbsentCard(t *testing.T) {
	w := running(t)
	w.PCSC.Unplug(testbed.USB1)
	w.Eventually("nothing is listed", func() bool { return w.list() == "" })
	w.fails(w.signSSH(w.key.SSH()))
	done := background(func() error { return w.sign(ttl) })
	w.awaitLog("insert YubiKey 12345678", 1)
	w.PCSC.Plug(testbed.USB2, w.card)
	w.Check(<-done)
	equal(t, "listed", w.list(), listedBoth)
}

func TestWaitForAbsentCardTimesOut(t *testing.T) {
	if testing.Short() {
		t.Skip("takes half a minute")
	}
	w := running(t)
	w.PCSC.Unplug(testbed.USB1)
	start := time.Now()
	w.refused(w.sign(ttl), codes.NotFound, "YubiKey 12345678 is not plugged in")
	equal(t, "waited 30 s", time.Since(start) >= 30*time.Second, true)
}

func TestUnplugAtEachCommand(t *testing.T) {
	w := running(t)
	for _, ins := range []byte{virtualkey.Authenticate, virtualkey.Verify, virtualkey.GetData, virtualkey.GetSerial, virtualkey.Select} {
		w.Check(w.sign(ttl))
		w.awaitLoggedOut()
		equal(t, "listed", w.list(), listedBoth)
		w.card.UseFIDO() // so that PIV must be selected
		var pulled atomic.Bool
		w.card.Intercept(func(c virtualkey.Command) bool { return c.Ins == ins && !pulled.Swap(true) })
		w.fails(w.signSSH(w.key.SSH()))
		w.PCSC.Unplug(testbed.USB1)
		w.PCSC.Plug(testbed.USB1, w.card)
		before := len(w.User.Dialogs())
		w.Check(w.sign(ttl))
		w.prompts(before + 1)
		equal(t, "tries", w.card.Tries(), 3)
	}
}

func TestResetByAnotherProgram(t *testing.T) {
	w := running(t)
	for i, c := range []struct {
		ttl     time.Duration
		prompts int
	}{{0, 2}, {ttl, 3}} {
		w.Check(w.sign(c.ttl))
		equal(t, fmt.Sprint("reset ", i), w.Start(w.Standin("reset", testbed.ReaderNames[0])).Status(), 0)
		w.Check(w.sign(c.ttl))
		w.prompts(c.prompts)
		w.Run("hwagent", "lock")
	}
}

func TestPcscdMissingThenRestarted(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	w.PCSC.Stop()
	w.serve()
	// A request waits one second for the connection to pcscd, which a busy machine may miss in one round.
	signedAtOnce := 0
	for round := range 3 {
		w.Eventually("nothing is listed", func() bool { return w.list() == "" })
		w.refused(w.sign(ttl), codes.Unavailable, "pcscd", "not running")
		w.PCSC.Start()
		if w.sign(ttl) == nil {
			signedAtOnce++
		}
		w.awaitListed(listedBoth)
		w.Check(w.sign(ttl))
		equal(t, "listed", w.list(), listedBoth)
		w.prompts(round + 1)
		w.PCSC.Stop()
	}
	equal(t, "the first request was signed in at least two rounds", signedAtOnce >= 2, true)
}

func TestKeyAndMarkerChangeWhileAgentRuns(t *testing.T) {
	onFirmware(t, [][3]byte{{5, 2, 7}, {5, 3, 1}, {5, 7, 1}}, func(t *testing.T, w *world) {
		// Another program can only change the card once the agent has released it.
		change := func(f func()) {
			w.awaitLoggedOut()
			w.awaitCardReleased(testbed.USB1)
			f()
		}
		w.Check(w.signSSH(w.login.Certificate))
		w.Check(w.sign(ttl))
		old := w.key
		change(func() {
			w.key = w.NewKey(w.card, old.ID, virtualkey.Key{})
			w.login = w.Login(w.key, testbed.Login{TTL: ttl})
		})
		w.Check(w.signSSH(w.login.Certificate))
		w.fails(w.signSSH(old.SSH()))
		w.refused(w.signWith(old, ttl), codes.FailedPrecondition, "does not hold")

		// An administrator replaces the key, and leaves the marker as it was.
		old = w.key
		change(func() {
			w.key.Signer = virtualkey.NewSigner(virtualkey.P256)
			w.card.SetKey(old.ID, w.key.Key)
		})
		w.refused(w.signWith(old, ttl), codes.FailedPrecondition, "requested public key")
		w.Check(w.sign(ttl))

		// The same happens for a request that cannot use the cached PIN. The old key must not cause a prompt.
		old = w.key
		change(func() {
			w.key.Signer = virtualkey.NewSigner(virtualkey.P384)
			w.card.SetKey(old.ID, w.key.Key)
		})
		w.refused(w.signWith(old, 0), codes.FailedPrecondition, "requested public key")
		w.Check(w.sign(ttl))

		change(func() { w.card.SetCertificate(old.ID, nil, false) })
		w.fails(w.signSSH(w.key.SSH()))
		w.refused(w.sign(ttl), codes.PermissionDenied, "not marked")
		equal(t, "listed", w.list(), "")
		w.prompts(1)
	})
}

func TestMarkerRemovedWhileThePromptIsOpen(t *testing.T) {
	w := running(t)
	reply := w.User.Pauses()
	done := background(func() error { return w.sign(ttl) })
	w.awaitPrompt(1)
	w.awaitCardReleased(testbed.USB1)
	w.card.SetCertificate(w.key.ID, nil, false)
	reply <- true
	w.refused(<-done, codes.PermissionDenied, "not marked")
	equal(t, "PINs sent to the card", w.pinsSent(), 0)
}

func TestUnusualSlots(t *testing.T) {
	for _, firmware := range [][3]byte{{5, 2, 7}, {5, 7, 1}} {
		t.Run(fmt.Sprint(firmware), func(t *testing.T) {
			w := loggedIn(t, virtualkey.Config{Firmware: firmware}, virtualkey.Key{Imported: true})
			broken := w.NewKey(w.card, 0x9a, virtualkey.Key{})
			compressed := w.NewKey(w.card, 0x9c, virtualkey.Key{})
			noPIN := w.NewKey(w.card, 0x9d, virtualkey.Key{Imported: true, PIN: virtualkey.PINNever})
			w.card.SetCertificate(broken.ID, []byte("not a certificate"), false)
			w.card.SetCertificate(compressed.ID, w.Marker("teleport"), true)
			w.serve()
			w.awaitListed(listedCert)
			w.Has(w.list(), "slot 9c")
			w.Lacks(w.list(), "slot 9a")
			w.refused(w.signWith(broken, ttl), codes.Internal, "slot 9a", "cannot be read")
			mismatched := w.key
			mismatched.Signer = compressed.Signer
			w.refused(w.signWith(mismatched, ttl), codes.FailedPrecondition, "does not hold")

			w.Check(w.signWith(noPIN, ttl))
			mismatched.ID = noPIN.ID // On firmware 5.2, only the signature can reveal the mismatch.
			w.refused(w.signWith(mismatched, ttl), codes.FailedPrecondition, "requested public key")
			w.prompts(0)
			w.Check(w.signSSH(w.login.Certificate))
			w.Check(w.signWith(compressed, ttl))
			w.Check(w.sign(ttl))
			w.prompts(1)
		})
	}
}

// splitIntoSessions splits a card's log at each point where the agent opened the card.
func splitIntoSessions(log []virtualkey.Command) (all [][]virtualkey.Command) {
	for _, command := range log {
		opens := command.Ins == virtualkey.GetSerial
		if opens || all == nil {
			all = append(all, nil)
		}
		all[len(all)-1] = append(all[len(all)-1], command)
	}
	return all
}

// The agent reads all slots again when pcscd reports that the card is in use, and pcscd may report the agent's own use
// late. So this test tolerates extra reads. internal/card tests on a fake clock that a cached listing sends no command
// at all.
func TestCardCommandCounts(t *testing.T) {
	readsSlot := func(c virtualkey.Command) bool { return c.Ins == virtualkey.GetData }
	// On 5.2, the agent also checks the logout.
	for firmware, commandsPerSession := range map[[3]byte]int{{5, 7, 1}: 5, {5, 2, 7}: 6} {
		t.Run(fmt.Sprint(firmware), func(t *testing.T) {
			w := loggedIn(t, virtualkey.Config{Firmware: firmware}, virtualkey.Key{}).serve()
			w.card.KeepPower()
			overGRPC := w.GRPC()
			overSSH := w.SSH()
			w.Check(testbed.SignSSH(overSSH, w.login.Certificate))
			w.awaitCardReleased(testbed.USB1)
			w.card.ClearLog()
			for range 50 {
				w.list()
			}
			w.awaitCardReleased(testbed.USB1)
			equal(t, "listings come from memory", len(splitIntoSessions(w.card.Log())) < 10, true)
			time.Sleep(time.Second)
			equal(t, "commands while idle", len(w.card.Log()), 0)

			// A signature takes one command. After each release of the card, the agent also has to open it, check the slot,
			// verify the PIN and log out.
			for range 20 {
				w.Check(overGRPC.SignWith(t.Context(), w.key, ttl))
				w.Check(testbed.SignSSH(overSSH, w.login.Certificate))
			}
			w.awaitCardReleased(testbed.USB1)
			log := w.card.Log()
			equal(t, "signing commands", count(log, virtualkey.Command.IsSignature), 40)
			// A busy machine causes some releases, but not one for each signature.
			equal(t, "the card is kept between signatures", count(log, virtualkey.Command.IsPINTry) <= 20, true)
			for _, session := range splitIntoSessions(log) {
				signatures := count(session, virtualkey.Command.IsSignature)
				if readAllSlots := count(session, readsSlot) == 4; !readAllSlots {
					equal(t, "commands", len(session), signatures+commandsPerSession)
				}
			}
		})
	}
}

func TestTshGetsTheCardUnderLoad(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{Timings: virtualkey.Realistic}, virtualkey.Key{}).serve()
	w.Check(w.sign(ttl))
	var stop atomic.Bool
	var failures atomic.Int32
	var clients sync.WaitGroup
	client := w.GRPC()
	for range 20 {
		clients.Go(func() {
			for !stop.Load() && t.Context().Err() == nil {
				if client.SignWith(t.Context(), w.key, ttl) != nil {
					failures.Add(1)
				}
			}
		})
	}
	w.Eventually("the queue is long", func() bool { return w.status().Waiting > 10 })
	// Another program must get the card. How soon is measured by the benchmark, and tested on a fake clock in
	// internal/card.
	w.PCSC.Hold(testbed.USB1).Kill()
	stop.Store(true)
	clients.Wait()
	equal(t, "failed requests", failures.Load(), 0)
	w.prompts(1)
}
