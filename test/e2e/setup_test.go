//go:build linux

package e2e

import (
	"bytes"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-piv/piv-go/v2/piv"
	"github.com/gravitational/teleport/api/utils/keys/hardwarekey"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// withCard plugs in a card that has no keys.
func (w *world) withCard(config virtualkey.Config) *world {
	w.card = w.NewCard(testbed.USB1, config)
	return w
}

// checkPreparedSlot checks that a slot has the given policies, and everything that tsh requires of a slot that it
// reuses. It returns the slot.
func (w *world) checkPreparedSlot(id byte, pin, touch byte) testbed.Slot {
	w.t.Helper()
	key := w.card.Key(id)
	cert := w.card.Certificate(id)
	if key.Signer == nil || key.Imported || cert == nil || cert.Subject.Organization[0] != "teleport" {
		w.t.Fatalf("slot %x is not prepared: %+v, %v", id, key, cert)
	}
	equal(w.t, "policies", [2]byte{key.PIN, key.Touch}, [2]byte{pin, touch})
	equal(w.t, "the card is left unlocked", w.card.Unlocked() || w.card.ManagementKeyVerified(), false)
	return testbed.Slot{Card: w.card, ID: id, Key: key}
}

// isWrite reports whether a command changes the card.
func isWrite(c virtualkey.Command) bool {
	return bytes.IndexByte([]byte{virtualkey.Generate, virtualkey.PutData, virtualkey.ChangeCode, virtualkey.UnblockPIN, virtualkey.SetAdminKey}, c.Ins) >= 0
}

func TestSetupEachPolicy(t *testing.T) {
	w := newWorld(t).withCard(virtualkey.Config{}).serve()
	equal(t, "listed", w.list(), "")
	for policy, want := range map[string][3]byte{
		"hardware_key":               {0x9a, virtualkey.PINNever, virtualkey.TouchNever},
		"hardware_key_touch":         {0x9c, virtualkey.PINNever, virtualkey.TouchCached},
		"hardware_key_touch_and_pin": {0x9d, virtualkey.PINOnce, virtualkey.TouchCached},
		"hardware_key_pin":           {0x9e, virtualkey.PINOnce, virtualkey.TouchNever},
	} {
		w.Has(w.runWithInput(0, "87654321\n87654321\n", "setup", "--policy", policy), "has a new key")
		slot := w.checkPreparedSlot(want[0], want[1], want[2])
		w.awaitListed(fmt.Sprintf("slot %x", want[0]))
		w.card.ClearLog()
		w.Has(w.runWithInput(0, "", "setup", "--policy", policy), "keeps its key")
		equal(t, "writes by a second run", count(w.card.Log(), isWrite), 0)
		w.Check(w.signSSH(slot.SSH()))
		w.Run("hwagent", "lock")
		w.exits(0, "policy    "+policy+" (", "hwagent", "attest", "--roots", w.writeRoots(), "--slot", fmt.Sprintf("0X%X", want[0]))
	}
}

func TestSetupInATerminalReplacesFactoryCodes(t *testing.T) {
	w := newWorld(t).withCard(virtualkey.Config{PIN: "123456"})
	s := w.inTerminal(w.Command("hwagent", "setup", "--policy", "hardware_key_pin"))
	s.answer("New PIN (", "123456")
	s.await("That is the factory PIN")
	w.awaitCardReleased(testbed.USB1)
	s.answer("New PIN (", "246810")
	s.answer("again", "246811")
	s.await("do not match")
	s.answer("New PIN (", "246810")
	s.answer("again", "246810")
	s.answer("New PUK (", "135")
	s.answer("New PUK (", "13572468")
	s.answer("again", "13572468")
	s.await("Next: hwagent login")
	equal(t, "exit status", s.Status(), 0)
	pin, puk := w.card.PINAndPUK()
	equal(t, "codes", pin+" "+puk, "246810 13572468")
	w.Lacks(s.shown.String(), "246810", "13572468")
	w.checkPreparedSlot(0x9e, virtualkey.PINOnce, virtualkey.TouchNever)
}

func TestSetupOnOldFirmwareAsksInsteadOfGuessing(t *testing.T) {
	w := newWorld(t).withCard(virtualkey.Config{Firmware: [3]byte{5, 2, 7}})
	w.Has(w.runWithInput(0, "y\nn\ny\n87654321\n87654321\n", "setup", "--policy", "hardware_key_pin"), "this firmware does not report which", "Is the PIN still")
	w.checkPreparedSlot(0x9e, virtualkey.PINOnce, virtualkey.TouchNever)
	pin, puk := w.card.PINAndPUK()
	equal(t, "codes and tries", fmt.Sprint(pin, puk, w.card.Tries()), testbed.PIN+"876543213")
}

func TestSetupOverwritesOnlyAfterConfirmation(t *testing.T) {
	w := newWorld(t).withCard(virtualkey.Config{PUK: "87654321"})
	for name, arrange := range map[string]func(){
		"O=yubikey-agent\\x1b[2J": func() { w.card.SetCertificate(0x9d, w.Marker("yubikey-agent\x1b[2J"), false) },
		"cannot be read":          func() { w.card.SetCertificate(0x9d, []byte("junk"), false) },
		"example.com as alice@example.com uses this slot": func() {
			w.Login(w.NewKey(w.card, 0x9d, virtualkey.Key{PIN: virtualkey.PINNever}), testbed.Login{})
		},
		"does not meet": func() { w.NewKey(w.card, 0x9d, virtualkey.Key{PIN: virtualkey.PINNever}) },
		"imported":      func() { w.NewKey(w.card, 0x9d, virtualkey.Key{Imported: true}) },
	} {
		w.NewKey(w.card, 0x9d, virtualkey.Key{})
		arrange()
		before := w.card.Key(0x9d)
		args := []string{"setup", "--policy", "HARDWARE_KEY_PIN", "--slot", "9D"}
		w.card.ClearLog()
		for _, no := range []string{"", "\n", "n\n", "yep\n"} {
			w.Has(w.runWithInput(1, no, args...), name, "Overwrite")
		}
		equal(t, "writes without confirmation", count(w.card.Log(), isWrite), 0)
		w.Has(w.runWithInput(0, "YES\r\n", args...), "hwagent login --piv-slot 9d")
		equal(t, "same key", w.checkPreparedSlot(0x9d, virtualkey.PINOnce, virtualkey.TouchNever).Signer == before.Signer, false)
	}
}

func TestSetupMarksAnAdministratorsKey(t *testing.T) {
	w := newWorld(t).withCard(virtualkey.Config{PUK: "87654321"})
	w.Has(w.runWithInput(1, "", "setup", "--mark-only", "--slot", "9c"), "holds no key")
	key := virtualkey.Key{Signer: virtualkey.NewSigner(virtualkey.P384), PIN: virtualkey.PINAlways, Touch: virtualkey.TouchNever}
	w.card.SetKey(0x9c, key)
	w.Has(w.runWithInput(1, "", "setup", "--mark-only", "--policy", "hardware_key_touch"), "does not meet")
	for _, c := range []struct {
		certificate []byte
		input       string
		args        []string
	}{
		{nil, "", []string{"--mark-only"}},
		{w.Marker("corp"), "y\n", []string{"--mark-only"}},
		{nil, "y\n", []string{"--policy", "hardware_key_pin"}},
	} {
		w.card.SetCertificate(0x9c, c.certificate, false)
		args := append([]string{"setup", "--slot", "9c"}, c.args...)
		if c.input != "" {
			w.Has(w.runWithInput(1, "n\n", args...), "nothing was changed")
		}
		w.runWithInput(0, c.input, args...)
		equal(t, "same key", w.checkPreparedSlot(0x9c, key.PIN, key.Touch).Signer == key.Signer, true)
	}
}

func TestSetupWithAnotherManagementKey(t *testing.T) {
	secret := bytes.Repeat([]byte{0xab, 0x12, 0x77}, 8)
	for _, firmware := range [][3]byte{{5, 4, 3}, {5, 7, 1}} {
		t.Run(fmt.Sprint(firmware), func(t *testing.T) {
			w := newWorld(t).withCard(virtualkey.Config{Firmware: firmware, ManagementKey: secret})
			args := []string{"setup", "--policy", "hardware_key"}
			w.Has(w.runWithInput(1, "zz\n", args...), "hexadecimal")
			w.Has(w.runWithInput(1, hex.EncodeToString(make([]byte, 24))+"\n", args...), "rejected the management key")
			w.Has(w.runWithInput(1, "\n"+testbed.PIN+"\n", args...), "has no PIN-protected management key")
			w.Lacks(w.runWithInput(0, hex.EncodeToString(secret)+"\n", args...), "ab1277")
			w.checkPreparedSlot(0x9a, virtualkey.PINNever, virtualkey.TouchNever)

			w.card.ProtectManagementKey()
			args[2] = "hardware_key_touch"
			w.Has(w.runWithInput(1, "\n111111\n", args...), "tries left: 2")
			w.Has(w.runWithInput(1, "\n222222\n333333\n", args...), "tries left: 1")
			equal(t, "tries", w.card.Tries(), 1)
			w.card.SetPIN(testbed.PIN, 3)
			w.runWithInput(0, "\n111111\n"+testbed.PIN+"\n", args...)
			w.checkPreparedSlot(0x9c, virtualkey.PINNever, virtualkey.TouchCached)
		})
	}
}

func TestSetupOnOtherModels(t *testing.T) {
	const codes = "24681357\n24681357\n13572468\n13572468\n"
	secret := bytes.Repeat([]byte{0xab}, 24)
	typed := hex.EncodeToString(secret) + "\n"
	for name, c := range map[string]struct {
		config        virtualkey.Config
		policy, input string
		status        int
		words         string
	}{
		"complexity":          {virtualkey.Config{Complexity: true}, "hardware_key_pin", "111111\n111111\n" + codes, 0, "too simple"},
		"Bio":                 {virtualkey.Config{Bio: true}, "hardware_key_pin", codes[:18], 0, "The PIN was changed"},
		"FIPS":                {virtualkey.Config{FIPS: true, ManagementKey: secret}, "hardware_key_pin", "246810\n246810\n" + codes + typed, 0, "requires 8"},
		"FIPS, factory key":   {virtualkey.Config{FIPS: true}, "hardware_key_pin", codes, 1, "ykman piv access change-management-key"},
		"FIPS, no PIN policy": {virtualkey.Config{FIPS: true, ManagementKey: secret}, "hardware_key_touch", typed, 1, "--policy hardware_key_touch_and_pin"},
		"management touch":    {virtualkey.Config{AdminTouch: true}, "hardware_key_pin", codes, 0, "Touch your YubiKey"},
		"hidden serial":       {virtualkey.Config{HiddenSerial: true}, "hardware_key_pin", "", 1, "serial-api-visible"},
		"YubiKey 4":           {virtualkey.Config{Firmware: [3]byte{4, 3, 7}}, "hardware_key_pin", "y\ny\ny\n" + codes, 0, "has a new key"},
	} {
		t.Run(name, func(t *testing.T) {
			c.config.PIN = "123456"
			w := newWorld(t).withCard(c.config)
			w.Has(w.runWithInput(c.status, c.input, "setup", "--policy", c.policy, "--slot", "9e"), c.words)
			equal(t, "there is a marker", w.card.Certificate(0x9e) != nil, c.status == 0)
			if c.status == 0 {
				w.checkPreparedSlot(0x9e, virtualkey.PINOnce, virtualkey.TouchNever)
			}
			equal(t, "tries", w.card.Tries(), 3)
			equal(t, "the card is left unlocked", w.card.ManagementKeyVerified(), false)
		})
	}
}

func TestMissedTouchIsNotAWrongManagementKey(t *testing.T) {
	w := newWorld(t).withCard(virtualkey.Config{AdminTouch: true, TouchTimeout: time.Second})
	w.card.SetTouchFunc(func() bool { return false })
	output := w.runWithInput(1, "", "setup", "--policy", "hardware_key")
	w.Has(output, "the management key requires a touch")
	w.Lacks(output, "rejected", "Management key in hex")
}

func TestCardWithoutAttestationKey(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{NoAttestation: true, Firmware: [3]byte{5, 2, 7}}, virtualkey.Key{}).serve()
	w.Check(w.signSSH(w.login.Certificate))
	w.exits(1, "slot f9", "hwagent", "attest")
}

func TestInterruptedSetupIsFinishedByTheNextRun(t *testing.T) {
	// The writes are the PIN, the PUK, the key, and the marker in two parts.
	for cut := range int32(5) {
		t.Run(fmt.Sprint(cut), func(t *testing.T) {
			w := newWorld(t).withCard(virtualkey.Config{PIN: "123456"})
			var seen atomic.Int32
			w.card.Intercept(func(c virtualkey.Command) bool { return isWrite(c) && seen.Add(1) == cut+1 })
			const answers = "246810\n246810\n246810\n246810\n"
			w.Has(w.runWithInput(1, answers, "setup", "--policy", "hardware_key_pin"), "unplugged")
			w.PCSC.Unplug(testbed.USB1)
			w.PCSC.Plug(testbed.USB1, w.card)
			equal(t, "a marker without a key", w.card.Certificate(0x9e) != nil && w.card.Key(0x9e).Signer == nil, false)
			agreed := map[bool]string{true: "y\n"}[cut > 2] // This confirms marking the existing key.
			w.Lacks(w.runWithInput(0, agreed+answers, "setup", "--policy", "hardware_key_pin"), "Overwrite")
			w.checkPreparedSlot(0x9e, virtualkey.PINOnce, virtualkey.TouchNever)
			pin, puk := w.card.PINAndPUK()
			equal(t, "codes", pin+puk, "246810246810")
		})
	}
}

func TestInterruptedSetupNeverMarksAForeignKey(t *testing.T) {
	w := newWorld(t).withCard(virtualkey.Config{})
	w.NewKey(w.card, 0x9a, virtualkey.Key{})
	w.card.SetCertificate(0x9a, w.Marker("e-mail"), false)
	var interrupted atomic.Bool
	w.card.Intercept(func(c virtualkey.Command) bool {
		if c.Ins == virtualkey.Generate {
			interrupted.Store(true)
		}
		return c.Ins == virtualkey.Generate
	})
	w.runWithInput(1, "y\n", "setup", "--policy", "hardware_key")
	equal(t, "setup reached the key generation", interrupted.Load(), true)
	equal(t, "organization", w.card.Certificate(0x9a).Subject.Organization[0], "e-mail")
}

func TestAttest(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{Touch: virtualkey.TouchCached})
	roots := "--roots=" + w.writeRoots()
	root := w.writePEMBundle("root.pem", w.card.Authorities()[0])
	intermediate := w.writePEMBundle("intermediate.pem", w.card.Authorities()[1])
	for _, args := range [][]string{{"attest"}, {"attest", "--roots", root}} {
		w.Has(w.exits(1, "does not chain to a trusted root", "hwagent", args...), `"Virtual PIV Attestation B2 1"`, "https://developers.yubico.com/PKI/yubico-intermediate.pem")
	}
	w.Run("hwagent", "attest", "--roots", intermediate, "--roots", root)
	w.exits(1, "does not chain", "hwagent", "attest", "--roots", w.writePEMBundle("namesake.pem", virtualkey.New(virtualkey.Config{}).Authorities()...))
	w.Has(w.Run("hwagent", "attest", roots), "serial    12345678", "firmware  5.7.1", "hardware_key_touch_and_pin", "logins    1")

	output, err := w.Command("hwagent", "attest", roots, "--json").Output()
	w.Check(err)
	var statement hardwarekey.AttestationStatement
	w.Check(json.Unmarshal(output, &statement))
	slotCert, err := x509.ParseCertificate(statement.ToProto().GetYubikeyAttestationStatement().GetSlotCert())
	w.Check(err)
	deviceCert, err := x509.ParseCertificate(statement.ToProto().GetYubikeyAttestationStatement().GetAttestationCert())
	w.Check(err)
	verifier := piv.Verifier{Roots: x509.NewCertPool()}
	verifier.Roots.AddCert(w.card.Authorities()[1])
	_, err = verifier.Verify(deviceCert, slotCert)
	w.Check(err)

	w.NewKey(w.card, 0x9e, virtualkey.Key{})
	w.exits(1, "not the one in your login to example.com", "hwagent", "attest", roots)
	w.NewKey(w.card, 0x9a, virtualkey.Key{Imported: true})
	w.exits(1, "imported", "hwagent", "attest", roots, "--slot", "9a")
	w.NewCard(testbed.USB2, virtualkey.Config{})
	w.exits(1, "choose one with --serial", "hwagent", "attest", roots)
	w.exits(1, "no slot of YubiKey 12345679 is marked", "hwagent", "attest", roots, "--serial", "012345679")
}
