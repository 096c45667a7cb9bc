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

// A fixture is a pool with one fake card.
type fixture struct {
	*testing.T
	driver *fake.Driver
	card   *fake.Card
	pool   *card.Pool
}

func withPool(t *testing.T, body func(f fixture)) {
	faketime.Test(t, func(t *testing.T) {
		key := fake.Slot{Key: ed25519.NewKeyFromSeed(make([]byte, 32)), PIN: yubikey.Never, Touch: yubikey.Never, Marked: true}
		touch := key
		touch.Touch = yubikey.Always
		slots := map[yubikey.Slot]fake.Slot{0x9a: key, 0x9c: touch}
		c := &fake.Card{Serial: 1, PINPrefix: "pin", Tries: 3, Untouched: true, Slots: slots}
		f := fixture{T: t, driver: fake.New(c), card: c}
		f.pool = card.NewPool(f.driver)
		defer time.Sleep(time.Minute)
		defer f.pool.Close()
		time.Sleep(time.Second)
		body(f)
	})
}

func (f fixture) sign(slot yubikey.Slot) error {
	return f.pool.Do(f.Context(), 1, func(s *card.Session) error {
		_, err := s.Sign(s.Slot(slot), nil, []byte("x"), crypto.Hash(0))
		return err
	})
}

func pinAttempt(ttl time.Duration) pin.Attempt {
	return pin.Attempt{PIN: []byte("pin"), Term: cache.Term{Entered: time.Now(), TTL: ttl}}
}

func (f fixture) cardSnapshot() (c fake.Card) {
	f.driver.WithLock(func() { c = *f.card })
	return c
}

func (f fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Error(err)
	}
}

func TestIdleCardIsLoggedOutAndReleasedWithin300ms(t *testing.T) {
	withPool(t, func(f fixture) {
		f.must(f.pool.Do(f.Context(), 1, func(s *card.Session) error { return s.Verify(pinAttempt(time.Hour)) }))
		time.Sleep(100 * time.Millisecond)
		if !f.cardSnapshot().Held {
			f.Error("the card is not kept for the next request")
		}
		time.Sleep(200 * time.Millisecond)
		before := f.cardSnapshot()
		time.Sleep(24 * time.Hour)
		if before.Held || before.UnlockedBy != "" || f.cardSnapshot().Commands != before.Commands {
			f.Errorf("after 300 ms: %+v; after a day: %+v", before, f.cardSnapshot())
		}
	})
}

func TestGraceEndsOnTime(t *testing.T) {
	withPool(t, func(f fixture) {
		f.must(f.pool.Do(f.Context(), 1, func(s *card.Session) error { return s.Verify(pinAttempt(0)) }))
		time.Sleep(4900 * time.Millisecond)
		during := f.cardSnapshot()
		time.Sleep(150 * time.Millisecond)
		if after := f.cardSnapshot(); during.Held || during.UnlockedBy == "" || after.Held || after.UnlockedBy != "" {
			f.Errorf("during: %+v; after: %+v", during, after)
		}
	})
}

// opensLikeTsh reports whether tsh could open the card. Like tsh, it tries after 0, 10, 30, 60,
// 100, 150 … ms, for one second.
func (f fixture) opensLikeTsh() bool {
	pause := 10 * time.Millisecond
	for start := time.Now(); time.Since(start) < time.Second; {
		if !f.cardSnapshot().Held {
			return true
		}
		time.Sleep(pause)
		pause = min(pause+10*time.Millisecond, 50*time.Millisecond)
	}
	return false
}

func TestTshCanAlwaysOpenTheCardAndClientsAreServedFairly(t *testing.T) {
	for _, load := range []struct {
		clients int
		pause   time.Duration
	}{{20, 0}, {1, 0}, {1, 30 * time.Millisecond}, {1, 190 * time.Millisecond}, {1, 210 * time.Millisecond}} {
		withPool(t, func(f fixture) {
			const length = 30 * time.Second
			start, served := time.Now(), make([]int, load.clients)
			var all sync.WaitGroup
			for i := range served {
				all.Go(func() {
					for ; time.Since(start) < length; time.Sleep(load.pause) {
						f.must(f.sign(0x9a))
						served[i]++
					}
				})
			}
			for time.Since(start) < length {
				all.Go(func() {
					if !f.opensLikeTsh() {
						f.Errorf("%+v: tsh is locked out", load)
					}
				})
				time.Sleep(37 * time.Millisecond)
			}
			all.Wait()
			if slices.Max(served)-slices.Min(served) > 1 {
				f.Errorf("%+v: served %v", load, served)
			}
			rate := float64(served[0]*load.clients) / float64(time.Since(start)/fake.SignTime)
			if load.pause == 0 && rate < 0.85 {
				f.Errorf("%+v: the card signs only %.0f%% of the time", load, 100*rate)
			}
		})
	}
}

func TestListingDoesNotWaitForATouchOrAQueue(t *testing.T) {
	for slot, limit := range map[yubikey.Slot]time.Duration{0x9c: 0, 0x9a: 2 * fake.SignTime} {
		withPool(t, func(f fixture) {
			var all sync.WaitGroup
			for range 20 {
				all.Go(func() { _ = f.sign(slot) })
			}
			time.Sleep(30 * time.Millisecond)
			f.pool.Invalidate()
			start := time.Now()
			cards, err := f.pool.Cards(f.Context())
			if err != nil || len(cards) != 1 || !cards[0].Slot(0x9a).Marked() || time.Since(start) > limit {
				f.Errorf("slot %s: after %v: %+v, %v", slot, time.Since(start), cards, err)
			}
			all.Wait()
		})
	}
}

func TestListingNoticesAnUnannouncedChangeWithinAMinute(t *testing.T) {
	withPool(t, func(f fixture) {
		f.driver.WithLock(func() { delete(f.card.Slots, 0x9a) })
		time.Sleep(time.Minute)
		if cards, _ := f.pool.Cards(f.Context()); cards[0].Slot(0x9a).Marked() {
			f.Error("the slot is still listed")
		}
	})
}

func TestBusyCardFailsAWholeQueueAfterOneWait(t *testing.T) {
	withPool(t, func(f fixture) {
		f.driver.WithLock(func() { f.card.HeldByOther = true })
		start := time.Now()
		var all sync.WaitGroup
		for range 10 {
			all.Go(func() {
				err := f.sign(0x9a)
				if !errors.Is(err, yubikey.ErrBusy) || time.Since(start).Round(time.Second) != 5*time.Second {
					f.Errorf("after %v: %v", time.Since(start), err)
				}
			})
		}
		all.Wait()
	})
}

func TestCachedListingSendsNoCommand(t *testing.T) {
	withPool(t, func(f fixture) {
		before := f.cardSnapshot().Commands
		for range 50 {
			cards, err := f.pool.Cards(f.Context())
			if err != nil || !cards[0].Slot(0x9a).Marked() {
				f.Fatalf("%+v, %v", cards, err)
			}
			time.Sleep(time.Second)
		}
		if after := f.cardSnapshot().Commands; after != before {
			f.Errorf("%d commands", after-before)
		}
	})
}

func TestRequestWaitsForABusyCard(t *testing.T) {
	withPool(t, func(f fixture) {
		f.driver.WithLock(func() { f.card.HeldByOther = true })
		time.AfterFunc(4900*time.Millisecond, func() { f.driver.WithLock(func() { f.card.HeldByOther = false }) })
		f.must(f.sign(0x9a))
	})
}

func TestWipePINsAndAwaitLogoutLeavesTheCardLocked(t *testing.T) {
	withPool(t, func(f fixture) {
		f.must(f.pool.Do(f.Context(), 1, func(s *card.Session) error { return s.Verify(pinAttempt(0)) }))
		time.Sleep(time.Second)
		f.pool.WipePINsAndAwaitLogout()
		if f.cardSnapshot().UnlockedBy != "" {
			f.Error("the card is still unlocked")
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
