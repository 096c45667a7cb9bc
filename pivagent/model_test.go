package pivagent

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/ed25519"
	"encoding/binary"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/card/fake"
	"hwagent/internal/faketime"
	"hwagent/internal/platform/clock"
	"hwagent/internal/yubikey"
)

var seeds = flag.Uint64("seeds", 64, "how many seeds the model test runs")

// TestModel runs random requests, warm-ups, unlocks, locks, suspensions, clock steps, PIN changes,
// failed commands, sleep and unplugs against the agent, on every kind of card. It checks the
// design's rules against what the card and the user observe.
func TestModel(t *testing.T) {
	seen := make(map[Outcome]int)
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			faketime.Test(t, func(t *testing.T) { newModel(t, seed, seen).runRandomEvents() })
		})
	}
	for _, outcome := range []Outcome{
		Signed, NotMarked, WrongKey, NoCard, CardBusy, Declined, PromptTimeout, PINBlocked, MissedTouch, ClientLeft,
		Locked, "cached", "stale", "unlocked by another", "warm-up at once", "unlock", "unlock refused",
	} {
		if seen[outcome] == 0 && !strings.Contains(flag.Lookup("test.run").Value.String(), "/") {
			t.Errorf("no seed led to %s: %v", outcome, seen)
		}
	}
}

const grace, otherProgramPIN = 5 * time.Second, "another program's PIN"

// A pinRecord tracks one PIN that the user entered. No two of these PINs are equal.
type pinRecord struct {
	serial    uint32
	at        time.Time
	ttl       time.Duration
	sends     int
	sentAt    time.Time
	graceFrom time.Time // when it was entered, or when its first signature ended
	used      bool
	accepted  bool
	rejected  bool
	wiped     time.Time // when it was wiped, or zero
	unwarned  bool      // its prompt did not say that the try is the last
	unlocking bool      // Unlock has not returned, so ttl may yet turn out to be 0
}

// A requestRecord tracks one signing request.
type requestRecord struct {
	at            time.Time
	ttl           time.Duration
	hasCardAccess bool
}

// A model drives an agent, acts as its user and checks its behaviour. The driver's lock guards
// every field except agent and random.
type model struct {
	*testing.T
	*fake.Driver
	agent       *Agent
	random      *rand.Rand
	userRandom  *rand.Rand
	clients     sync.WaitGroup
	seen        map[Outcome]int
	pins        map[string]*pinRecord
	requests    map[string]requestRecord // by message
	openPrompts map[uint32]int           // the number of open prompts, by serial
	untouched   map[uint32]time.Time     // when the user last stopped ignoring touch requests, by serial
	asleep      atomic.Bool              // true if the machine has slept since the agent last checked
	pending     int
	lastEnd     time.Time
	counter     uint64
}

func newModel(t *testing.T, seed uint64, seen map[Outcome]int) *model {
	m := &model{
		T:           t,
		random:      rand.New(rand.NewPCG(seed, 1)),
		userRandom:  rand.New(rand.NewPCG(seed, 2)),
		seen:        seen,
		pins:        make(map[string]*pinRecord),
		requests:    make(map[string]requestRecord),
		openPrompts: make(map[uint32]int),
		untouched:   make(map[uint32]time.Time),
	}
	var cards []*fake.Card
	quirks := fake.Quirks{TouchFirst: seed&1 != 0, OldFirmware: seed&2 != 0, QueryLocks: seed&4 != 0, CloseLocks: seed&8 != 0}
	for serial := range uint32(2) {
		slots := map[yubikey.Slot]fake.Slot{
			0x9a: {Key: m.newKey(), PIN: yubikey.Never, Touch: yubikey.Never, Marked: true},
			0x9c: {Key: m.newKey(), PIN: yubikey.Always, Touch: yubikey.Never, Marked: true},
			0x9d: {Key: m.newKey(), PIN: yubikey.Once, Touch: yubikey.Always, Marked: true},
			0x9e: {Key: m.newKey(), PIN: yubikey.Once, Touch: yubikey.Never, Marked: true},
		}
		cards = append(cards, &fake.Card{
			Serial: serial + 1, PINPrefix: fmt.Sprint(serial, "a"), Tries: 3, Quirks: quirks, Slots: slots,
		})
	}
	m.Driver, m.lastEnd = fake.New(cards...), time.Now()
	m.OnVerify, m.OnSign = m.checkVerify, m.checkSign
	config := Config{Prompter: m, MaxTTL: MaxTTL, Logger: slog.New(slog.DiscardHandler)}
	agent, err := newAgent(config, m.Driver, func() bool { return m.asleep.Swap(false) })
	if err != nil {
		t.Fatal(err)
	}
	m.agent = agent
	return m
}

func (m *model) uniqueDigest() []byte {
	m.counter++
	return binary.BigEndian.AppendUint64(make([]byte, 24), m.counter)
}

func (m *model) newKey() ed25519.PrivateKey { return ed25519.NewKeyFromSeed(m.uniqueDigest()) }

func (m *model) pickDuration(choices ...time.Duration) time.Duration {
	return choices[m.random.IntN(len(choices))]
}

func (m *model) runRandomEvents() {
	m.agent.config.DefaultTTL = m.pickDuration(0, time.Minute, time.Hour) // Unlock uses this TTL.
	for range 150 {
		c := m.Cards[m.random.IntN(len(m.Cards))]
		switch n := m.random.IntN(120); {
		case n >= 118:
			m.suspend(c)
		case n >= 112:
			m.unlock(c)
			time.Sleep(m.pickDuration(0, time.Millisecond))
		case n >= 100:
			m.request(c, warmUpDigest)
		case n < 45:
			for range 1 + m.random.IntN(4) {
				m.request(c, m.uniqueDigest)
			}
		case n < 50:
			m.WithLock(func() { c.FailAfter, c.ResponseLost = 1+m.random.IntN(8), m.random.IntN(2) == 0 })
		case n < 80:
			time.Sleep(m.pickDuration(time.Millisecond, 80*time.Millisecond, 400*time.Millisecond, 2*time.Second, 6*time.Second, 70*time.Second))
		case n < 83:
			m.WithLock(func() { m.wipe(0) })
			if m.random.IntN(2) == 0 {
				m.agent.WipePINs()
			} else {
				m.asleep.Store(true)
			}
		case n < 86:
			m.WithLock(func() { m.wipe(c.Serial) })
			m.Plug(c, false)
			time.Sleep(m.pickDuration(0, time.Second, 40*time.Second))
			m.Plug(c, true)
			m.WithLock(func() { m.lastEnd = time.Now() })
		case n < 88:
			m.WithLock(func() { c.UnlockedBy = "" }) // Using FIDO2 locks the card.
		case n < 90:
			m.WithLock(func() {
				if c.Untouched {
					m.untouched[c.Serial] = time.Now()
				}
				c.Untouched, c.Faulty = m.random.IntN(3) == 0, m.random.IntN(5) == 0
			})
		default:
			m.useByOtherProgram(c)
		}
		synctest.Wait()
		m.WithLock(m.checkIdle)
	}
	m.clients.Wait()
	time.Sleep(6 * time.Second)
	m.WithLock(m.checkIdle)
	m.close()
}

func (m *model) close() {
	m.agent.Close()
	time.Sleep(time.Minute)
}

// useByOtherProgram simulates another program that uses or changes the card, if the card is free.
func (m *model) useByOtherProgram(c *fake.Card) {
	m.WithLock(func() {
		c.HeldByOther = !c.Held
		if !c.HeldByOther {
			return
		}
		id := yubikey.Slots[m.random.IntN(len(yubikey.Slots))]
		slot := c.Slots[id]
		switch m.random.IntN(7) {
		case 5, 6: // tsh login
			c.UnlockedBy = otherProgramPIN
		case 0:
			slot.Marked = !slot.Marked
		case 1:
			slot.Key, slot.Marked = m.newKey(), true
		case 2:
			c.Tries, c.UnlockedBy = 1, ""
		default:
			c.PINPrefix = c.PINPrefix[:1] + string(rune('a'+m.random.IntN(26)))
			c.Tries = 1 + m.random.IntN(3)
			c.UnlockedBy = ""
		}
		c.Slots[id] = slot
	})
	time.Sleep(m.pickDuration(0, 100*time.Millisecond, 7*time.Second))
	m.WithLock(func() { c.HeldByOther, m.lastEnd = false, time.Now() })
	time.Sleep(300 * time.Millisecond) // Allow time for a logout that had to wait.
}

// wipe records that a card's PINs must not be used from now on. A serial of 0 means every card.
func (m *model) wipe(serial uint32) {
	for _, e := range m.pins {
		if (serial == 0 || e.serial == serial) && e.wiped.IsZero() && e.at.Before(time.Now()) {
			e.wiped = time.Now()
		}
	}
	m.lastEnd = time.Now()
}

// suspend locks the agent while an unlock is in progress, and sends it requests while it is locked.
func (m *model) suspend(c *fake.Card) {
	m.agent.cards.Invalidate() // This makes the unlock wait for a listing.
	m.unlock(c)
	time.Sleep(m.pickDuration(time.Millisecond, 15*time.Millisecond))
	m.WithLock(func() { m.wipe(0) })
	m.agent.Suspend()
	m.unlock(c)
	m.request(c, m.uniqueDigest)
	m.request(c, warmUpDigest)
	time.Sleep(m.pickDuration(time.Millisecond, 2*time.Second))
	if m.agent.cards.HoldsPIN() {
		m.Error("a suspended agent holds a PIN")
	}
	m.agent.Resume()
}

func (m *model) unlock(c *fake.Card) {
	var pin string
	e := &pinRecord{serial: c.Serial, at: time.Now(), graceFrom: time.Now(), ttl: m.agent.config.DefaultTTL, unlocking: true}
	m.WithLock(func() {
		pin = fmt.Sprintf("%s%04d", c.PINPrefix, len(m.pins))
		if m.random.IntN(5) == 0 {
			pin = "x" + pin
		}
		m.pins[pin] = e
		m.pending++
	})
	m.clients.Go(func() {
		kept, err := m.agent.Unlock(context.Background(), c.Serial, []byte(pin))
		m.WithLock(func() {
			m.pending--
			m.lastEnd = time.Now()
			e.ttl = kept
			e.unlocking = false
			if kept > 0 {
				e.graceFrom = e.at
			}
			switch {
			case err != nil:
				m.seen["unlock refused"]++
			case !e.accepted || e.wipedBy(time.Now()):
				m.Errorf("Unlock took a PIN that was wrong or wiped: %+v", e)
			default:
				m.seen["unlock"]++
			}
		})
	})
	synctest.Wait()
}

func warmUpDigest() []byte { return make([]byte, 64) }

func (m *model) request(c *fake.Card, digest func() []byte) {
	slot := yubikey.Slots[m.random.IntN(len(yubikey.Slots))]
	ttl := m.pickDuration(0, 0, 2*time.Second, time.Minute, time.Hour)
	r := &Request{Serial: c.Serial, Slot: uint8(slot), Opts: crypto.Hash(0), TTL: &ttl, WaitForCard: m.random.IntN(2) == 0}
	r.Origin.Endpoint = []string{"ssh", "grpc"}[m.random.IntN(2)]
	var public ed25519.PublicKey
	m.WithLock(func() {
		public = ed25519.PublicKey(c.Slots[slot].Key[32:])
		r.PublicKey = public
		r.Digest = digest()
		m.requests[string(r.Digest)] = requestRecord{time.Now(), ttl, r.Origin.Endpoint == "grpc"}
		m.pending++
	})
	timeout := m.pickDuration(time.Hour, time.Hour, time.Hour, 500*time.Millisecond)
	m.clients.Go(func() {
		ctx, cancel := context.WithTimeout(context.Background(), timeout)
		defer cancel()
		start := time.Now()
		signature, err := m.agent.Sign(ctx, r)
		m.WithLock(func() {
			m.pending--
			m.lastEnd = time.Now()
			m.seen[OutcomeOf(err)]++
			if err == nil && r.isWarmUp() && time.Since(start) == 0 {
				m.seen["warm-up at once"]++
			}
			if err == nil && !ed25519.Verify(public, r.Digest, signature) {
				m.Error("a wrong signature was returned")
			}
			userTouched := !c.Untouched && m.untouched[c.Serial].Before(start)
			if OutcomeOf(err) == MissedTouch && (c.Slots[slot].Touch == yubikey.Never || userTouched) {
				m.Error("a missed touch, though none was needed or the user was there")
			}
			if timeout == time.Hour && ctx.Err() != nil {
				m.Error("a request hung")
			}
		})
	})
}

var promptText = regexp.MustCompile(`(?s)YubiKey (\d+)\n.*(?:cached for (\w+)|not be cached)\.$`)

// PIN acts as a user who usually types the correct PIN, but at random does not answer, cancels, or
// types a wrong or incomplete PIN.
func (m *model) PIN(ctx context.Context, _ int, text, problem string) (*memguard.LockedBuffer, error) {
	match := promptText.FindStringSubmatch(text)
	serial, _ := strconv.Atoi(match[1])
	ttl, _ := time.ParseDuration(match[2])
	c, choice := m.Cards[serial-1], 0
	m.WithLock(func() {
		m.openPrompts[c.Serial]++
		if m.openPrompts[c.Serial] > 1 {
			m.Error("two prompts for one card")
		}
		choice = m.userRandom.IntN(20)
	})
	defer m.WithLock(func() { m.openPrompts[c.Serial]-- })
	delay := time.Second
	if choice == 0 {
		delay = time.Hour
	}
	if err := clock.Sleep(ctx, delay); err != nil || choice == 1 {
		return nil, err
	}
	m.Lock()
	defer m.Unlock()
	pin := fmt.Sprintf("%s%04d", c.PINPrefix, len(m.pins))
	if choice < 5 {
		pin = "x" + pin
	} else if choice == 5 {
		pin = fmt.Sprint(len(m.pins)) // This is the end of a line that was typed ahead.
	}
	m.lastEnd = time.Now() // A PIN goes to the card even if every request for it was cancelled.
	m.pins[pin] = &pinRecord{serial: c.Serial, at: time.Now(), graceFrom: time.Now(), ttl: ttl}
	m.pins[pin].unwarned = !strings.Contains(problem, "LAST TRY")
	return memguard.NewBufferFromBytes([]byte(pin)), nil
}

func (m *model) Confirm(context.Context, int, string) (bool, error) { return false, nil }

func (m *model) Notify(int, string, string) func() { return func() {} }

// inFlight is how long after a check its command may reach the card.
const inFlight = 10 * fake.CommandTime

func (e *pinRecord) wipedBy(t time.Time) bool {
	return !e.wiped.IsZero() && t.After(e.wiped.Add(inFlight))
}

func (m *model) checkVerify(c *fake.Card, pin string) {
	e, right := m.pins[pin], c.Tries > 0 && strings.HasPrefix(pin, c.PINPrefix)
	if len(pin) < 6 {
		m.Error("what cannot be a PIN reached the card")
	}
	if e.serial != c.Serial {
		m.Error("a PIN went to another card")
	}
	e.sends++
	if e.sends == 1 {
		if c.Tries == 1 && e.unwarned {
			m.Error("the last try was spent without a warning")
		}
		e.sentAt, e.accepted = time.Now(), right
		if c.FailAfter == 0 && right { // If the response is lost, the PIN that the user typed may be sent again.
			e.sends = 0
		}
		return
	}
	m.seen["cached"]++
	switch {
	case !e.accepted || e.rejected:
		m.Error("a PIN that the card has rejected was sent again")
	case c.Tries <= 1:
		m.Error("the last try was spent from the cache")
	case time.Since(e.at) >= e.ttl+inFlight || e.wipedBy(time.Now()):
		m.Errorf("a PIN was sent %v after its entry: %+v", time.Since(e.at), e)
	case !right:
		m.seen["stale"]++
		e.rejected = true
	}
}

func (m *model) checkSign(c *fake.Card, slot yubikey.Slot, message []byte) {
	r, ok := m.requests[string(message)]
	if c.FailAfter != 0 { // If the response is lost, the request may reach the key again.
		delete(m.requests, string(message))
	}
	if bytes.Equal(message, warmUpDigest()) { // All warm-ups are equal, so this may be any of them.
		r, ok = requestRecord{ttl: time.Hour, hasCardAccess: true}, true
	}
	if !ok {
		m.Error("a request reached the key twice")
	}
	if !c.Slots[slot].Marked {
		m.Error("an unmarked slot was used")
	}
	if c.Slots[slot].PIN == yubikey.Never {
		// An old card does not report that the key needs no PIN, so this can be a PIN's first
		// signature.
		if e := m.pins[c.UnlockedBy]; c.OldFirmware && e != nil {
			e.recordSignature(c, slot)
		}
		return
	}
	if c.UnlockedBy == otherProgramPIN {
		// The other program may have unlocked the card again during the agent's own grace period,
		// unnoticed.
		m.seen["unlocked by another"]++
		if !r.hasCardAccess && !m.anyInGrace(c) {
			m.Error("another program's unlock served an SSH request")
		}
		for _, e := range m.pins {
			if e.inGrace(c) { // The agent attributes this signature to that PIN.
				e.recordSignature(c, slot)
			}
		}
		return
	}
	e := m.pins[c.UnlockedBy]
	since := e.graceFrom
	e.recordSignature(c, slot)
	if e.at.After(r.at) && e.sends == 1 && time.Since(e.sentAt) == 0 {
		return // The PIN was typed for this request, which then queued for the card.
	}
	age := time.Since(since)
	maxAge := min(cmp.Or(e.ttl, grace), cmp.Or(r.ttl, grace))
	if age >= maxAge+inFlight || e.wipedBy(time.Now()) {
		m.Errorf("a request with TTL %v was served by a PIN of age %v: %+v", r.ttl, age, e)
	}
}

// recordSignature restarts the grace period of an uncached PIN, until a signature has succeeded.
func (e *pinRecord) recordSignature(c *fake.Card, slot yubikey.Slot) {
	if (e.ttl == 0 || e.unlocking) && !e.used {
		e.graceFrom = time.Now().Add(fake.SignTime)
		e.used = (c.Slots[slot].Touch == yubikey.Never || !c.Untouched) && !c.Faulty && c.FailAfter != 0
	}
}

// checkIdle checks that no card is held while the agent is idle, or is left unlocked.
func (m *model) checkIdle() {
	for _, c := range m.Cards {
		if c.Held && m.pending == 0 && time.Since(m.lastEnd) > fake.TouchTime+300*time.Millisecond {
			m.Error("an idle card is held")
		}
		if c.Held || c.HeldByOther || c.UnlockedBy == "" || c.UnlockedBy == otherProgramPIN {
			continue
		}
		if retrying := time.Since(c.LogoutFailed) < 200*time.Millisecond; retrying {
			continue
		}
		e := m.pins[c.UnlockedBy]
		if !m.anyInGrace(c) {
			m.Errorf("the card is free and unlocked by %+v", e)
		}
		if c.JustVerified && e.ttl > 0 {
			m.Errorf("the card was released right after the VERIFY of %+v", e)
		}
	}
}

func (m *model) anyInGrace(c *fake.Card) (anyInGrace bool) {
	for _, e := range m.pins {
		anyInGrace = anyInGrace || e.inGrace(c)
	}
	return anyInGrace
}

func (e *pinRecord) inGrace(c *fake.Card) bool {
	return e.serial == c.Serial && e.accepted && e.ttl == 0 && time.Since(e.graceFrom) <= grace+100*time.Millisecond
}
