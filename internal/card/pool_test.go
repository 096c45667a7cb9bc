package card_test

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"hwagent/cache"
	"hwagent/internal/card"
	"hwagent/internal/card/fake"
	"hwagent/internal/faketime"
	"hwagent/internal/pin"
	"hwagent/internal/yubikey"
)

type bench struct {
	*testing.T
	driver *fake.Driver
	card   *fake.Card
	pool   *card.Pool
}

func onFakeClock(t *testing.T, body func(b bench)) {
	faketime.Test(t, func(t *testing.T) {
		key := fake.Slot{Key: ed25519.NewKeyFromSeed(make([]byte, 32)), PIN: yubikey.Never, Touch: yubikey.Never, Marked: true}
		touch := key
		touch.Touch = yubikey.Always
		c := &fake.Card{Serial: 1, Secret: "pin", Tries: 3, Untouched: true, Slots: map[yubikey.Slot]fake.Slot{0x9a: key, 0x9c: touch}}
		b := bench{T: t, driver: fake.New(c), card: c}
		b.pool = card.NewPool(b.driver)
		defer time.Sleep(time.Minute)
		defer b.pool.Close()
		time.Sleep(time.Second)
		body(b)
	})
}

func (b bench) sign(slot yubikey.Slot) error {
	return b.pool.Do(b.Context(), 1, func(s *card.Session) error {
		_, err := s.Sign(s.Slot(slot), nil, []byte("x"), crypto.Hash(0))
		return err
	})
}

func typed(ttl time.Duration) pin.Entry {
	return pin.Entry{PIN: []byte("pin"), Term: cache.Term{Entered: time.Now(), TTL: ttl}}
}

func (b bench) now() (c fake.Card) {
	b.driver.With(func() { c = *b.card })
	return c
}

func (b bench) must(err error) {
	b.Helper()
	if err != nil {
		b.Error(err)
	}
}

func TestIdleCardIsLoggedOutAndReleasedWithin300ms(t *testing.T) {
	onFakeClock(t, func(b bench) {
		b.must(b.pool.Do(b.Context(), 1, func(s *card.Session) error { return s.Verify(typed(time.Hour)) }))
		time.Sleep(100 * time.Millisecond)
		if !b.now().Held {
			b.Error("the card is not kept for the next request")
		}
		time.Sleep(200 * time.Millisecond)
		before := b.now()
		time.Sleep(24 * time.Hour)
		if before.Held || before.UnlockedBy != "" || b.now().Commands != before.Commands {
			b.Errorf("after 300 ms: %+v; after a day: %+v", before, b.now())
		}
	})
}

func TestGraceEndsOnTime(t *testing.T) {
	onFakeClock(t, func(b bench) {
		b.must(b.pool.Do(b.Context(), 1, func(s *card.Session) error { return s.Verify(typed(0)) }))
		time.Sleep(4900 * time.Millisecond)
		during := b.now()
		time.Sleep(150 * time.Millisecond)
		if after := b.now(); during.Held || during.UnlockedBy == "" || after.Held || after.UnlockedBy != "" {
			b.Errorf("during: %+v; after: %+v", during, after)
		}
	})
}

// opensLikeTsh tries after 0, 10, 30, 60, 100, 150 … ms, for one second.
func (b bench) opensLikeTsh() bool {
	for start, pause := time.Now(), 10*time.Millisecond; time.Since(start) < time.Second; pause = min(pause+10*time.Millisecond, 50*time.Millisecond) {
		if !b.now().Held {
			return true
		}
		time.Sleep(pause)
	}
	return false
}

func TestTshAlwaysGetsATurnAndClientsAreServedFairly(t *testing.T) {
	for _, load := range []struct {
		clients int
		pause   time.Duration
	}{{20, 0}, {1, 0}, {1, 30 * time.Millisecond}, {1, 190 * time.Millisecond}, {1, 210 * time.Millisecond}} {
		onFakeClock(t, func(b bench) {
			const length = 30 * time.Second
			start, served := time.Now(), make([]int, load.clients)
			var all sync.WaitGroup
			for i := range served {
				all.Go(func() {
					for ; time.Since(start) < length; time.Sleep(load.pause) {
						b.must(b.sign(0x9a))
						served[i]++
					}
				})
			}
			for time.Since(start) < length {
				all.Go(func() {
					if !b.opensLikeTsh() {
						b.Errorf("%+v: tsh is locked out", load)
					}
				})
				time.Sleep(37 * time.Millisecond)
			}
			all.Wait()
			if slices.Max(served)-slices.Min(served) > 1 {
				b.Errorf("%+v: served %v", load, served)
			}
			if rate := float64(served[0]*load.clients) / float64(time.Since(start)/fake.SignTime); load.pause == 0 && rate < 0.85 {
				b.Errorf("%+v: the card signs only %.0f%% of the time", load, 100*rate)
			}
		})
	}
}

func TestListingDoesNotWaitForATouchOrAQueue(t *testing.T) {
	for slot, limit := range map[yubikey.Slot]time.Duration{0x9c: 0, 0x9a: 2 * fake.SignTime} {
		onFakeClock(t, func(b bench) {
			var all sync.WaitGroup
			for range 20 {
				all.Go(func() { _ = b.sign(slot) })
			}
			time.Sleep(30 * time.Millisecond)
			b.pool.Invalidate()
			start := time.Now()
			cards, err := b.pool.Cards(b.Context())
			if err != nil || len(cards) != 1 || !cards[0].Slot(0x9a).Marked() || time.Since(start) > limit {
				b.Errorf("slot %s: after %v: %+v, %v", slot, time.Since(start), cards, err)
			}
			all.Wait()
		})
	}
}

func TestListingNoticesAnUnannouncedChangeWithinAMinute(t *testing.T) {
	onFakeClock(t, func(b bench) {
		b.driver.With(func() { delete(b.card.Slots, 0x9a) })
		time.Sleep(time.Minute)
		if cards, _ := b.pool.Cards(b.Context()); cards[0].Slot(0x9a).Marked() {
			b.Error("the slot is still listed")
		}
	})
}

func TestBusyCardFailsAWholeQueueAfterOneWait(t *testing.T) {
	onFakeClock(t, func(b bench) {
		b.driver.With(func() { b.card.Foreign = true })
		start := time.Now()
		var all sync.WaitGroup
		for range 10 {
			all.Go(func() {
				if err := b.sign(0x9a); !errors.Is(err, yubikey.ErrBusy) || time.Since(start).Round(time.Second) != 5*time.Second {
					b.Errorf("after %v: %v", time.Since(start), err)
				}
			})
		}
		all.Wait()
	})
}

func TestAWarmListingCostsNoCommand(t *testing.T) {
	onFakeClock(t, func(b bench) {
		before := b.now().Commands
		for range 50 {
			cards, err := b.pool.Cards(b.Context())
			if err != nil || !cards[0].Slot(0x9a).Marked() {
				b.Fatalf("%+v, %v", cards, err)
			}
			time.Sleep(time.Second)
		}
		if after := b.now().Commands; after != before {
			b.Errorf("%d commands", after-before)
		}
	})
}

func TestARequestWaitsForACardThatIsTaken(t *testing.T) {
	onFakeClock(t, func(b bench) {
		b.driver.With(func() { b.card.Foreign = true })
		time.AfterFunc(4900*time.Millisecond, func() { b.driver.With(func() { b.card.Foreign = false }) })
		b.must(b.sign(0x9a))
	})
}

func TestAWipeThatWaitsReturnsWithTheCardLocked(t *testing.T) {
	onFakeClock(t, func(b bench) {
		b.must(b.pool.Do(b.Context(), 1, func(s *card.Session) error { return s.Verify(typed(0)) }))
		time.Sleep(time.Second)
		b.pool.WipePINsAndAwaitLogout()
		if b.now().UnlockedBy != "" {
			b.Error("the card is still unlocked")
		}
	})
}

// A lateService is a Driver whose PC/SC service does not run at first.
type lateService struct {
	*fake.Driver
	running  atomic.Bool
	attempts atomic.Int32
}

func (s *lateService) Watch(ctx context.Context, report func([]yubikey.Reader)) error {
	s.attempts.Add(1)
	if !s.running.Load() {
		return yubikey.ErrNoService
	}
	return s.Driver.Watch(ctx, report)
}

func TestAMissingServiceIsLookedForOnlyOnDemand(t *testing.T) {
	faketime.Test(t, func(t *testing.T) {
		service := &lateService{Driver: fake.New(&fake.Card{Serial: 1})}
		pool := card.NewPool(service)
		defer time.Sleep(time.Minute)
		defer pool.Close()
		time.Sleep(time.Hour)
		if attempts := service.attempts.Load(); attempts != 1 {
			t.Errorf("%d attempts in an idle hour", attempts)
		}
		service.running.Store(true)
		if cards, err := pool.Cards(t.Context()); err != nil || len(cards) != 1 || cards[0].Serial != 1 {
			t.Errorf("the first listing has %+v, %v", cards, err)
		}
	})
}
