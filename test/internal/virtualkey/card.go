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

// These are the PIN and touch policies, numbered as on the card.
const (
	PINNever  = 1
	PINOnce   = 2
	PINAlways = 3

	TouchNever  = 1
	TouchAlways = 2
	TouchCached = 3
)

// These are the instruction bytes that appear in Command.Ins.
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
	maxTries               = 3

	touchCacheTime = 15 * time.Second
	// powerOffDelay is how long after the last use pcscd cuts the power of a real reader. With vpcd it
	// does so sooner, so the card measures this time itself.
	powerOffDelay = 5 * time.Second
)

// Timings are the delays that a card simulates. Verify, Sign and Attest are each added to Command.
type Timings struct{ Command, Verify, Sign, Attest time.Duration }

// Realistic is a model of a YubiKey 5 with a P-256 key.
var Realistic = Timings{2 * time.Millisecond, 10 * time.Millisecond, 70 * time.Millisecond, 100 * time.Millisecond}

// Config describes a card. A zero field means the factory default.
type Config struct {
	Serial        uint32
	Firmware      [3]byte // default 5.7.1
	PIN, PUK      string
	ManagementKey []byte
	Timings       Timings
	TouchTimeout  time.Duration // default 15 s
	NoPIV         bool
	Anonymous     bool // its ATR does not say "YubiKey"

	// These are quirks that owners of real keys have reported, or that no source rules out.
	NoLogout              bool // refuses VERIFY with P1=FF
	IgnoresLogout         bool // accepts that command, but stays unlocked
	StaysVerified         bool // stays unlocked when another application is selected
	TouchFirst            bool // waits for the touch before it reports that it is locked
	LogoutEndsTouch       bool // a logout clears a cached touch, as a reset always does
	AlwaysReportsLocked   bool // answers an empty VERIFY with "locked" even while it is unlocked
	SelectLocks           bool // locks when PIV is selected again
	TouchTimeoutTruncates bool // a missed touch gets no valid response, like the PC/SC error on Windows

	// These select a model, or a setting that an administrator can change.
	FIPS          bool // 8-character codes, no PIN policy never, and no new key while a factory secret is left
	Complexity    bool // refuses a code of one repeated character
	Bio           bool // has no PUK
	AdminTouch    bool // the management key needs a touch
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
func (c Command) IsSignature() bool { return c.Ins == Authenticate && c.P2 != managementSlot }

// A Card is a virtual YubiKey. It is safe for concurrent use.
type Card struct {
	Config
	attester *attester

	mu            sync.Mutex
	pin, puk      code
	managementKey []byte
	managementAlg byte
	keys          map[byte]Key
	objects       map[uint32][]byte
	log           []Command
	onTouch       func() bool
	intercept     func(Command) bool
	fakeSerial    uint32 // reported instead of Serial, if not 0
	disturb       func(Command) Fault

	logoutRequested bool // a logout command has arrived since the card last accepted a PIN
	keepsPower      bool
	session
	link
}

// session is the state that a reset clears.
type session struct {
	selected     string // the ID of the selected application
	verified     bool
	justVerified bool // the previous command has verified the PIN
	admin        bool // the management key is verified
	witness      []byte
	touched      time.Time
	chained      []byte // the data of a chained command so far
	unread       []byte // the rest of a long response, for GetResponse
	lastCommand  time.Time
	unpowered    bool
}

// New returns a card with empty slots. By default, it is touched as soon as it asks for a touch.
func New(config Config) *Card {
	config.Firmware = cmp.Or(config.Firmware, [3]byte{5, 7, 1})
	config.TouchTimeout = cmp.Or(config.TouchTimeout, touchCacheTime)
	c := &Card{
		Config: config, attester: newAttester(),
		pin: newCode(cmp.Or(config.PIN, factoryPIN)), puk: newCode(cmp.Or(config.PUK, factoryPUK)),
		managementKey: config.ManagementKey, managementAlg: algTDES,
		keys: make(map[byte]Key), objects: make(map[uint32][]byte),
	}
	if c.managementKey == nil {
		c.managementKey = factoryManagementKey()
	}
	if c.isAtLeast5(7) {
		c.managementAlg = algAES192
	}
	if !c.NoAttestation {
		c.objects[objectAttester] = certificateObject(c.attester.cert.Raw, false)
	}
	return c
}

func factoryManagementKey() []byte { return bytes.Repeat([]byte{1, 2, 3, 4, 5, 6, 7, 8}, 3) }

// isAtLeast5 reports whether the firmware is 5.minor or later.
func (c *Card) isAtLeast5(minor byte) bool {
	return bytes.Compare(c.Firmware[:2], []byte{5, minor}) >= 0
}

func (c *Card) withLock(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
}

// SetKey puts a key into a slot, as another program would.
func (c *Card) SetKey(slot byte, key Key) { c.withLock(func() { c.keys[slot] = key }) }

// Key returns the key in a slot. Its Signer is nil if there is none.
func (c *Card) Key(slot byte) (key Key) {
	c.withLock(func() { key = c.keys[slot] })
	return key
}

// SetCertificate stores der, which need not be valid, or deletes the slot's
// certificate if der is nil.
func (c *Card) SetCertificate(slot byte, der []byte, compress bool) {
	c.withLock(func() {
		c.objects[certificateObjects[slot]] = certificateObject(der, compress)
		if der == nil {
			delete(c.objects, certificateObjects[slot])
		}
	})
}

// Certificate returns a slot's uncompressed certificate, or nil.
func (c *Card) Certificate(slot byte) (cert *x509.Certificate) {
	c.withLock(func() { cert, _ = x509.ParseCertificate(parseTLV(c.objects[certificateObjects[slot]])[0x70]) })
	return cert
}

// ProtectManagementKey stores the management key behind the PIN, as
// `ykman piv access change-management-key --protect` does.
func (c *Card) ProtectManagementKey() {
	c.withLock(func() { c.objects[objectPrinted] = tlv(0x88, tlv(0x89, c.managementKey)) })
}

// SetPIN changes the PIN and sets its retry counter, as another program might.
func (c *Card) SetPIN(pin string, tries int) {
	c.withLock(func() { c.pin, c.verified = code{newCode(pin).padded, tries}, false })
}

// PINAndPUK returns the PIN and the PUK.
func (c *Card) PINAndPUK() (pin, puk string) {
	c.withLock(func() { pin, puk = c.pin.String(), c.puk.String() })
	return pin, puk
}

// Tries returns the number of PIN tries that are left.
func (c *Card) Tries() (tries int) {
	c.withLock(func() { tries = c.pin.tries })
	return tries
}

// Unlocked reports whether the next program would find the PIN verified.
func (c *Card) Unlocked() (unlocked bool) {
	c.withLock(func() { unlocked = c.verified && !c.powerLost() })
	return unlocked
}

// LoggedOut reports whether the card is locked, and has received a logout command since it last accepted a
// PIN. Losing power does not count as a logout.
func (c *Card) LoggedOut() (loggedOut bool) {
	c.withLock(func() { loggedOut = c.logoutRequested && !c.verified })
	return loggedOut
}

// KeepPower keeps the card powered however long it is idle, as happens while a browser is connected.
func (c *Card) KeepPower() { c.withLock(func() { c.keepsPower = true }) }

// ManagementKeyVerified reports whether the next program would find the management key verified.
func (c *Card) ManagementKeyVerified() (admin bool) {
	c.withLock(func() { admin = c.admin && !c.powerLost() })
	return admin
}

// ForgetVerification locks the card without the connected program's knowledge, as using FIDO2 does.
func (c *Card) ForgetVerification() { c.withLock(func() { c.verified = false }) }

// SetTouchFunc sets the function that decides whether the user touches the card. onTouch may block. If it
// returns false, the card waits until its touch timeout.
func (c *Card) SetTouchFunc(onTouch func() bool) {
	c.withLock(func() { c.onTouch, c.touched = onTouch, time.Time{} })
}

// Intercept calls f before each command. If f returns true, the card is pulled out
// instead of answering.
func (c *Card) Intercept(f func(Command) (unplug bool)) { c.withLock(func() { c.intercept = f }) }

// A Fault is a transmission error that happens while the card stays plugged in.
type Fault int

// With CommandLost and ResponseLost, the program receives a truncated response.
const (
	NoFault Fault = iota
	CommandLost
	ResponseLost // the card has executed the command
)

// InjectFaults calls f before each command, and injects the fault that f returns.
func (c *Card) InjectFaults(f func(Command) Fault) { c.withLock(func() { c.disturb = f }) }

// Log returns the commands since the last call, and clears them.
func (c *Card) Log() (log []Command) {
	c.withLock(func() { log, c.log = slices.Clip(c.log), nil })
	return log
}

// ClearLog discards the commands logged so far.
func (c *Card) ClearLog() { c.withLock(func() { c.log = nil }) }

func (c *Card) powerLost() bool {
	return c.unpowered && !c.keepsPower && time.Since(c.lastCommand) >= powerOffDelay
}
