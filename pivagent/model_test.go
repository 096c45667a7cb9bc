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

// TestModel plays random requests, warm-ups, unlocks, locks, suspensions, clock steps, PIN
// changes, failed commands, sleep and unplugs against the agent, on every kind of card, and
// checks the design's rules from where the card and the person sit.
func TestModel(t *testing.T) {
	seen := make(map[Outcome]int)
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			faketime.Test(t, func(t *testing.T) { newModel(t, seed, seen).play() })
		})
	}
	for _, outcome := range []Outcome{Signed, NotMarked, WrongKey, NoCard, CardBusy, Declined, PromptTimeout, PINBlocked, MissedTouch, ClientLeft, "cached", "stale", "unlocked by another",
		Locked, "warm-up at once", "unlock", "unlock refused"} {
		if seen[outcome] == 0 && !strings.Contains(flag.Lookup("test.run").Value.String(), "/") {
			t.Errorf("no seed led to %s: %v", outcome, seen)
		}
	}
}

const grace, foreign = 5 * time.Second, "another program's PIN"

// A typed is one PIN that the person entered. No two are alike.
type typed struct {
	serial    uint32
	at        time.Time
	ttl       time.Duration
	sends     int
	sentAt    time.Time
	graceFrom time.Time // its entry, or the end of its first signature
	used      bool
	accepted  bool
	rejected  bool
	wiped     time.Time // zero until then
	unwarned  bool      // its prompt did not say that the try is the last
	unlocking bool      // Unlock has not returned, so ttl may yet turn out to be 0
}

type asked struct {
	at     time.Time
	ttl    time.Duration
	direct bool
}

// The driver's lock guards all of a model but its agent and its own random.
type model struct {
	*testing.T
	*fake.Driver
	agent     *Agent
	random    *rand.Rand
	person    *rand.Rand
	clients   sync.WaitGroup
	seen      map[Outcome]int
	typed     map[string]*typed
	requests  map[string]asked     // by message
	open      map[uint32]int       // prompts, by serial
	untouched map[uint32]time.Time // when that last ended, by serial
	asleep    atomic.Bool          // the machine was, and the agent has not asked since
	pending   int
	lastEnd   time.Time
	counter   uint64
}

func newModel(t *testing.T, seed uint64, seen map[Outcome]int) *model {
	m := &model{
		T: t, random: rand.New(rand.NewPCG(seed, 1)), person: rand.New(rand.NewPCG(seed, 2)), seen: seen,
		typed: make(map[string]*typed), requests: make(map[string]asked), open: make(map[uint32]int), untouched: make(map[uint32]time.Time),
	}
	var cards []*fake.Card
	kind := fake.Kind{TouchFirst: seed&1 != 0, Old: seed&2 != 0, AskingLocks: seed&4 != 0, CloseLocks: seed&8 != 0}
	for serial := range uint32(2) {
		cards = append(cards, &fake.Card{Serial: serial + 1, Secret: fmt.Sprint(serial, "a"), Tries: 3, Kind: kind, Slots: map[yubikey.Slot]fake.Slot{
			0x9a: {Key: m.newKey(), PIN: yubikey.Never, Touch: yubikey.Never, Marked: true},
			0x9c: {Key: m.newKey(), PIN: yubikey.Always, Touch: yubikey.Never, Marked: true},
			0x9d: {Key: m.newKey(), PIN: yubikey.Once, Touch: yubikey.Always, Marked: true},
			0x9e: {Key: m.newKey(), PIN: yubikey.Once, Touch: yubikey.Never, Marked: true},
		}})
	}
	m.Driver, m.lastEnd = fake.New(cards...), time.Now()
	m.OnVerify, m.OnSign = m.checkVerify, m.checkSign
	var err error
	if m.agent, err = newAgent(Config{Prompter: m, MaxTTL: MaxTTL, Logger: slog.New(slog.DiscardHandler)}, m.Driver, func() bool { return m.asleep.Swap(false) }); err != nil {
		t.Fatal(err)
	}
	return m
}

func (m *model) unique() []byte {
	m.counter++
	return binary.BigEndian.AppendUint64(make([]byte, 24), m.counter)
}

func (m *model) newKey() ed25519.PrivateKey { return ed25519.NewKeyFromSeed(m.unique()) }

func (m *model) duration(choices ...time.Duration) time.Duration {
	return choices[m.random.IntN(len(choices))]
}

func (m *model) play() {
	m.agent.config.DefaultTTL = m.duration(0, time.Minute, time.Hour) // Unlock's
	for range 150 {
		c := m.Cards[m.random.IntN(len(m.Cards))]
		switch n := m.random.IntN(120); {
		case n >= 118:
			m.suspend(c)
		case n >= 112:
			m.unlock(c)
			time.Sleep(m.duration(0, time.Millisecond))
		case n >= 100:
			m.request(c, warmUpDigest)
		case n < 45:
			for range 1 + m.random.IntN(4) {
				m.request(c, m.unique)
			}
		case n < 50:
			m.With(func() { c.Glitch, c.AnswerLost = 1+m.random.IntN(8), m.random.IntN(2) == 0 })
		case n < 80:
			time.Sleep(m.duration(time.Millisecond, 80*time.Millisecond, 400*time.Millisecond, 2*time.Second, 6*time.Second, 70*time.Second))
		case n < 83:
			m.With(func() { m.wipe(0) })
			if m.random.IntN(2) == 0 {
				m.agent.WipePINs()
			} else {
				m.asleep.Store(true)
			}
		case n < 86:
			m.With(func() { m.wipe(c.Serial) })
			m.Plug(c, false)
			time.Sleep(m.duration(0, time.Second, 40*time.Second))
			m.Plug(c, true)
			m.With(func() { m.lastEnd = time.Now() })
		case n < 88:
			m.With(func() { c.UnlockedBy = "" }) // FIDO2 was used
		case n < 90:
			m.With(func() {
				if c.Untouched {
					m.untouched[c.Serial] = time.Now()
				}
				c.Untouched, c.Faulty = m.random.IntN(3) == 0, m.random.IntN(5) == 0
			})
		default:
			m.visit(c)
		}
		synctest.Wait()
		m.With(m.checkRest)
	}
	m.clients.Wait()
	time.Sleep(6 * time.Second)
	m.With(m.checkRest)
	m.close()
}

func (m *model) close() {
	m.agent.Close()
	time.Sleep(time.Minute)
}

// visit is another program's, if it can get the card.
func (m *model) visit(c *fake.Card) {
	m.With(func() {
		if c.Foreign = !c.Held; !c.Foreign {
			return
		}
		id := yubikey.Slots[m.random.IntN(len(yubikey.Slots))]
		slot := c.Slots[id]
		switch m.random.IntN(7) {
		case 5, 6: // tsh login
			c.UnlockedBy = foreign
		case 0:
			slot.Marked = !slot.Marked
		case 1:
			slot.Key, slot.Marked = m.newKey(), true
		case 2:
			c.Tries, c.UnlockedBy = 1, ""
		default:
			c.Secret, c.Tries, c.UnlockedBy = c.Secret[:1]+string(rune('a'+m.random.IntN(26))), 1+m.random.IntN(3), ""
		}
		c.Slots[id] = slot
	})
	time.Sleep(m.duration(0, 100*time.Millisecond, 7*time.Second))
	m.With(func() { c.Foreign, m.lastEnd = false, time.Now() })
	time.Sleep(300 * time.Millisecond) // for a logout that had to wait
}

// wipe notes that a card's PINs must not serve from now on; with 0, no card's.
func (m *model) wipe(serial uint32) {
	for _, e := range m.typed {
		if (serial == 0 || e.serial == serial) && e.wiped.IsZero() && e.at.Before(time.Now()) {
			e.wiped = time.Now()
		}
	}
	m.lastEnd = time.Now()
}

// suspend locks the agent while an unlock is on its way, and tries it meanwhile.
func (m *model) suspend(c *fake.Card) {
	m.agent.cards.Invalidate() // so that the unlock waits for a listing
	m.unlock(c)
	time.Sleep(m.duration(time.Millisecond, 15*time.Millisecond))
	m.With(func() { m.wipe(0) })
	m.agent.Suspend()
	m.unlock(c)
	m.request(c, m.unique)
	m.request(c, warmUpDigest)
	time.Sleep(m.duration(time.Millisecond, 2*time.Second))
	if m.agent.cards.HoldsPIN() {
		m.Error("a suspended agent holds a PIN")
	}
	m.agent.Resume()
}

func (m *model) unlock(c *fake.Card) {
	var pin string
	e := &typed{serial: c.Serial, at: time.Now(), graceFrom: time.Now(), ttl: m.agent.config.DefaultTTL, unlocking: true}
	m.With(func() {
		pin = fmt.Sprintf("%s%04d", c.Secret, len(m.typed))
		if m.random.IntN(5) == 0 {
			pin = "x" + pin
		}
		m.typed[pin] = e
		m.pending++
	})
	m.clients.Go(func() {
		kept, err := m.agent.Unlock(context.Background(), c.Serial, []byte(pin))
		m.With(func() {
			m.pending, m.lastEnd = m.pending-1, time.Now()
			e.ttl, e.unlocking = kept, false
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
	slot, ttl := yubikey.Slots[m.random.IntN(len(yubikey.Slots))], m.duration(0, 0, 2*time.Second, time.Minute, time.Hour)
	r := &Request{Serial: c.Serial, Slot: uint8(slot), Opts: crypto.Hash(0), TTL: &ttl, WaitForCard: m.random.IntN(2) == 0}
	r.Origin.Endpoint = []string{"ssh", "grpc"}[m.random.IntN(2)]
	var public ed25519.PublicKey
	m.With(func() {
		public, r.Digest = ed25519.PublicKey(c.Slots[slot].Key[32:]), digest()
		r.PublicKey, m.requests[string(r.Digest)] = public, asked{time.Now(), ttl, r.Origin.Endpoint == "grpc"}
		m.pending++
	})
	patience := m.duration(time.Hour, time.Hour, time.Hour, 500*time.Millisecond)
	m.clients.Go(func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		start := time.Now()
		signature, err := m.agent.Sign(ctx, r)
		m.With(func() {
			m.pending, m.lastEnd = m.pending-1, time.Now()
			m.seen[OutcomeOf(err)]++
			if err == nil && r.isWarmUp() && time.Since(start) == 0 {
				m.seen["warm-up at once"]++
			}
			if err == nil && !ed25519.Verify(public, r.Digest, signature) {
				m.Error("a wrong signature was returned")
			}
			if OutcomeOf(err) == MissedTouch && (c.Slots[slot].Touch == yubikey.Never || (!c.Untouched && m.untouched[c.Serial].Before(start))) {
				m.Error("a missed touch, though none was needed or the person was there")
			}
			if patience == time.Hour && ctx.Err() != nil {
				m.Error("a request hung")
			}
		})
	})
}

var promptText = regexp.MustCompile(`(?s)YubiKey (\d+)\n.*(?:kept for (\w+)|not be kept)\.$`)

func (m *model) PIN(ctx context.Context, _ int, text, problem string) (*memguard.LockedBuffer, error) {
	said := promptText.FindStringSubmatch(text)
	serial, _ := strconv.Atoi(said[1])
	ttl, _ := time.ParseDuration(said[2])
	c, mood := m.Cards[serial-1], 0
	m.With(func() {
		if m.open[c.Serial]++; m.open[c.Serial] > 1 {
			m.Error("two prompts for one card")
		}
		mood = m.person.IntN(20)
	})
	defer m.With(func() { m.open[c.Serial]-- })
	if err := clock.Sleep(ctx, map[bool]time.Duration{true: time.Hour, false: time.Second}[mood == 0]); err != nil || mood == 1 {
		return nil, err
	}
	m.Lock()
	defer m.Unlock()
	pin := fmt.Sprintf("%s%04d", c.Secret, len(m.typed))
	if mood < 5 {
		pin = "x" + pin
	} else if mood == 5 {
		pin = fmt.Sprint(len(m.typed)) // the end of a line that was typed ahead
	}
	m.lastEnd = time.Now() // a PIN goes to the card even if all who wanted it have left
	m.typed[pin] = &typed{serial: c.Serial, at: time.Now(), graceFrom: time.Now(), ttl: ttl}
	m.typed[pin].unwarned = !strings.Contains(problem, "LAST TRY")
	return memguard.NewBufferFromBytes([]byte(pin)), nil
}

func (m *model) Confirm(context.Context, int, string) (bool, error) { return false, nil }

func (m *model) Notify(int, string, string) func() { return func() {} }

// inFlight is how long after a check its command may reach the card.
const inFlight = 10 * fake.CommandTime

func (e *typed) wipedBy(t time.Time) bool { return !e.wiped.IsZero() && t.After(e.wiped.Add(inFlight)) }

func (m *model) checkVerify(c *fake.Card, pin string) {
	e, right := m.typed[pin], c.Tries > 0 && strings.HasPrefix(pin, c.Secret)
	if len(pin) < 6 {
		m.Error("what cannot be a PIN reached the card")
	}
	if e.serial != c.Serial {
		m.Error("a PIN went to another card")
	}
	if e.sends++; e.sends == 1 {
		if c.Tries == 1 && e.unwarned {
			m.Error("the last try was spent without a warning")
		}
		e.sentAt, e.accepted = time.Now(), right
		if c.Glitch == 0 && right { // the person's own try may be made again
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
	if c.Glitch != 0 { // else the answer is lost
		delete(m.requests, string(message))
	}
	if bytes.Equal(message, warmUpDigest()) { // these are all alike, so it may be any that was asked for
		r, ok = asked{ttl: time.Hour, direct: true}, true
	}
	if !ok {
		m.Error("a request reached the key twice")
	}
	if !c.Slots[slot].Marked {
		m.Error("an unmarked slot was used")
	}
	if c.Slots[slot].PIN == yubikey.Never {
		// An old card does not tell that the key needs no PIN, so this can be a PIN's first signature.
		if e := m.typed[c.UnlockedBy]; c.Old && e != nil {
			e.signs(c, slot)
		}
		return
	}
	if c.UnlockedBy == foreign {
		// Our own unlock may have been renewed by the other program, unseen.
		m.seen["unlocked by another"]++
		if !r.direct && !m.graced(c) {
			m.Error("another program's unlock served an SSH request")
		}
		for _, e := range m.typed {
			if e.inGrace(c) { // the agent takes this for a signature by that PIN
				e.signs(c, slot)
			}
		}
		return
	}
	e := m.typed[c.UnlockedBy]
	since := e.graceFrom
	e.signs(c, slot)
	if e.at.After(r.at) && e.sends == 1 && time.Since(e.sentAt) == 0 {
		return // typed for this request, which has then queued for the card
	}
	if age := time.Since(since); age >= min(cmp.Or(e.ttl, grace), cmp.Or(r.ttl, grace))+inFlight || e.wipedBy(time.Now()) {
		m.Errorf("a request with TTL %v was served by a PIN of age %v: %+v", r.ttl, age, e)
	}
}

// signs starts the grace of a PIN that is not cached anew, until a signature has succeeded.
func (e *typed) signs(c *fake.Card, slot yubikey.Slot) {
	if (e.ttl == 0 || e.unlocking) && !e.used {
		e.graceFrom = time.Now().Add(fake.SignTime)
		e.used = (c.Slots[slot].Touch == yubikey.Never || !c.Untouched) && !c.Faulty && c.Glitch != 0
	}
}

func (m *model) checkRest() {
	for _, c := range m.Cards {
		if c.Held && m.pending == 0 && time.Since(m.lastEnd) > fake.TouchTime+300*time.Millisecond {
			m.Error("an idle card is held")
		}
		if c.Held || c.Foreign || c.UnlockedBy == "" || c.UnlockedBy == foreign {
			continue
		}
		if retrying := time.Since(c.LogoutFailed) < 200*time.Millisecond; retrying {
			continue
		}
		e := m.typed[c.UnlockedBy]
		if !m.graced(c) {
			m.Errorf("the card is free and unlocked by %+v", e)
		}
		if c.JustVerified && e.ttl > 0 {
			m.Errorf("the card was let go right after the VERIFY of %+v", e)
		}
	}
}

func (m *model) graced(c *fake.Card) (graced bool) {
	for _, e := range m.typed {
		graced = graced || e.inGrace(c)
	}
	return graced
}

func (e *typed) inGrace(c *fake.Card) bool {
	return e.serial == c.Serial && e.accepted && e.ttl == 0 && time.Since(e.graceFrom) <= grace+100*time.Millisecond
}
