//go:build linux

// Package virtualkey is a YubiKey's PIV application in software. It sits behind
// the real pcscd, so that programs under test run unchanged. It is no part of the
// shipped binary, and keeps nothing secret.
package virtualkey

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/x509"
	"slices"
	"sync"
	"time"
)

// Policies, numbered as on the card.
const (
	PINNever  = 1
	PINOnce   = 2
	PINAlways = 3

	TouchNever  = 1
	TouchAlways = 2
	TouchCached = 3
)

// Instructions, for reading the log.
const (
	Verify       = 0x20
	ChangeCode   = 0x24
	UnblockPIN   = 0x2c
	Generate     = 0x47
	Authenticate = 0x87
	Select       = 0xa4
	GetResponse  = 0xc0
	GetData      = 0xcb
	PutData      = 0xdb
	GetMetadata  = 0xf7
	GetSerial    = 0xf8
	Attest       = 0xf9
	GetVersion   = 0xfd
	SetAdminKey  = 0xff
)

const (
	factoryPIN, factoryPUK = "123456", "12345678"
	fullTries              = 3

	touchCache = 15 * time.Second
	// With a real reader, pcscd cuts the power this long after the last use. With
	// vpcd it does so sooner, so the card keeps the time itself.
	powerHold = 5 * time.Second
)

// Timings are how long a card takes. Each of the last three comes on top of Command.
type Timings struct{ Command, Verify, Sign, Attest time.Duration }

// Realistic is a model of a YubiKey 5 with a P-256 key.
var Realistic = Timings{2 * time.Millisecond, 10 * time.Millisecond, 70 * time.Millisecond, 100 * time.Millisecond}

// Config describes a card. What is left out is as from the factory.
type Config struct {
	Serial        uint32
	Firmware      [3]byte // default 5.7.1
	PIN, PUK      string
	ManagementKey []byte
	Timings       Timings
	TouchTimeout  time.Duration // default 15 s
	NoPIV         bool
	Anonymous     bool // its ATR does not say "YubiKey"

	// What owners of real keys report, or no source settles.
	NoLogout        bool // refuses VERIFY with P1=FF
	IgnoresLogout   bool // accepts it, and stays unlocked
	StaysVerified   bool // when another application is selected
	TouchFirst      bool // waits for the touch before it says that it is locked
	LogoutEndsTouch bool // a reset always does
	SaysLocked      bool // to an empty VERIFY, also while it is unlocked
	SelectLocks     bool // when PIV is selected again
	TouchBreaksOff  bool // a missed touch ends with no answer, as Windows' PC/SC error does

	// Models, and what an administrator can set.
	FIPS          bool // 8-character codes, no PIN policy never, and no new key while a factory secret is left
	Complexity    bool // refuses a code of one repeated character
	Bio           bool // has no PUK
	AdminTouch    bool // the management key wants a touch
	HiddenSerial  bool // as after `ykpersonalize -o-serial-api-visible`
	NoAttestation bool // slot f9 was emptied
}

// A Key is the private key in a slot.
type Key struct {
	Signer     crypto.Signer
	PIN, Touch byte
	Imported   bool
}

// A Command is an entry in the card's log. It never holds the command's data.
type Command struct {
	Ins, P1, P2 byte
	Length      int
	Status      uint16
}

// IsPINTry reports whether the command presented a PIN.
func (c Command) IsPINTry() bool { return c.Ins == Verify && c.Length > 0 }

// IsSignature reports whether the command asked a slot's key to sign.
func (c Command) IsSignature() bool { return c.Ins == Authenticate && c.P2 != adminSlot }

// A Card is safe for concurrent use.
type Card struct {
	Config
	attester *attester

	mu        sync.Mutex
	pin, puk  code
	adminKey  []byte
	adminAlg  byte
	keys      map[byte]Key
	objects   map[uint32][]byte
	log       []Command
	finger    func() bool
	intercept func(Command) bool
	told      uint32 // the serial, if not 0
	disturb   func(Command) Fault

	toldToLogOut bool // since it last accepted a PIN
	keepsPower   bool
	session
	link
}

// session is what a reset clears.
type session struct {
	selected     string // the application
	verified     bool
	justVerified bool // by the command before this one
	admin        bool
	witness      []byte
	touched      time.Time
	chained      []byte
	unread       []byte
	lastCommand  time.Time
	unpowered    bool
}

// New returns a card with empty slots, whose owner touches it when it blinks.
func New(config Config) *Card {
	config.Firmware = cmp.Or(config.Firmware, [3]byte{5, 7, 1})
	config.TouchTimeout = cmp.Or(config.TouchTimeout, touchCache)
	c := &Card{
		Config: config, attester: newAttester(),
		pin: newCode(cmp.Or(config.PIN, factoryPIN)), puk: newCode(cmp.Or(config.PUK, factoryPUK)),
		adminKey: config.ManagementKey, adminAlg: algTDES,
		keys: make(map[byte]Key), objects: make(map[uint32][]byte),
	}
	if c.adminKey == nil {
		c.adminKey = factoryAdminKey()
	}
	if c.since5(7) {
		c.adminAlg = algAES192
	}
	if !c.NoAttestation {
		c.objects[objectAttester] = certificateObject(c.attester.cert.Raw, false)
	}
	return c
}

func factoryAdminKey() []byte { return bytes.Repeat([]byte{1, 2, 3, 4, 5, 6, 7, 8}, 3) }

// since5 reports whether the firmware is 5.minor or later.
func (c *Card) since5(minor byte) bool {
	return bytes.Compare(c.Firmware[:2], []byte{5, minor}) >= 0
}

func (c *Card) locked(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
}

// SetKey puts a key into a slot, as another program would.
func (c *Card) SetKey(slot byte, key Key) { c.locked(func() { c.keys[slot] = key }) }

// Key returns the key in a slot. Its Signer is nil if there is none.
func (c *Card) Key(slot byte) (key Key) {
	c.locked(func() { key = c.keys[slot] })
	return key
}

// SetCertificate stores der, which need not be valid, or deletes the slot's
// certificate if der is nil.
func (c *Card) SetCertificate(slot byte, der []byte, compress bool) {
	c.locked(func() {
		if c.objects[certificateObjects[slot]] = certificateObject(der, compress); der == nil {
			delete(c.objects, certificateObjects[slot])
		}
	})
}

// Certificate returns a slot's uncompressed certificate, or nil.
func (c *Card) Certificate(slot byte) (cert *x509.Certificate) {
	c.locked(func() { cert, _ = x509.ParseCertificate(parseTLV(c.objects[certificateObjects[slot]])[0x70]) })
	return cert
}

// ProtectManagementKey stores the management key behind the PIN, as
// `ykman piv access change-management-key --protect` does.
func (c *Card) ProtectManagementKey() {
	c.locked(func() { c.objects[objectPrinted] = tlv(0x88, tlv(0x89, c.adminKey)) })
}

// SetPIN changes the PIN and sets its counter, as another program might leave it.
func (c *Card) SetPIN(pin string, tries int) {
	c.locked(func() { c.pin, c.verified = code{newCode(pin).padded, tries}, false })
}

// Codes returns the PIN and the PUK.
func (c *Card) Codes() (pin, puk string) {
	c.locked(func() { pin, puk = c.pin.String(), c.puk.String() })
	return pin, puk
}

// Tries returns the PIN's counter.
func (c *Card) Tries() (tries int) {
	c.locked(func() { tries = c.pin.tries })
	return tries
}

// Unlocked reports whether the next program would find the PIN verified.
func (c *Card) Unlocked() (unlocked bool) {
	c.locked(func() { unlocked = c.verified && !c.powerLost() })
	return unlocked
}

// LoggedOut reports whether the card is locked, and was sent the logout command
// since it last accepted a PIN. A card that only lost its power was not.
func (c *Card) LoggedOut() (loggedOut bool) {
	c.locked(func() { loggedOut = c.toldToLogOut && !c.verified })
	return loggedOut
}

// KeepPower has the card stay as it is however long it rests, as it does while a
// browser is connected.
func (c *Card) KeepPower() { c.locked(func() { c.keepsPower = true }) }

// Administered reports whether the next program would find the management key verified.
func (c *Card) Administered() (admin bool) {
	c.locked(func() { admin = c.admin && !c.powerLost() })
	return admin
}

// ForgetVerification locks the card behind its user's back, as using FIDO2 does.
func (c *Card) ForgetVerification() { c.locked(func() { c.verified = false }) }

// SetFinger decides each touch. finger may block. If it returns false, the card
// waits out its timeout.
func (c *Card) SetFinger(finger func() bool) {
	c.locked(func() { c.finger, c.touched = finger, time.Time{} })
}

// Intercept calls f before each command. If f returns true, the card is pulled out
// instead of answering.
func (c *Card) Intercept(f func(Command) (unplug bool)) { c.locked(func() { c.intercept = f }) }

// A Fault is what goes wrong with a command while the card stays in.
type Fault int

// The faults. Either way the answer breaks off.
const (
	NoFault Fault = iota
	CommandLost
	AnswerLost // the card has carried the command out
)

// Disturb calls f before each command.
func (c *Card) Disturb(f func(Command) Fault) { c.locked(func() { c.disturb = f }) }

// Log returns the commands since the last call, and clears them.
func (c *Card) Log() (log []Command) {
	c.locked(func() { log, c.log = slices.Clip(c.log), nil })
	return log
}

// ClearLog has the next Log begin here.
func (c *Card) ClearLog() { c.locked(func() { c.log = nil }) }

func (c *Card) powerLost() bool {
	return c.unpowered && !c.keepsPower && time.Since(c.lastCommand) >= powerHold
}
