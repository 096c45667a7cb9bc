package cache

import (
	"math"
	"testing"
	"testing/synctest"
	"time"

	"hwagent/internal/faketime"
)

func get(c *Cache, serial uint32, maxAge time.Duration) string {
	pin, _ := c.Get(serial, maxAge)
	if pin == nil {
		return ""
	}
	defer pin.Destroy()
	return string(pin.Bytes())
}

func TestTermRunsFromEntry(t *testing.T) {
	faketime.Test(t, func(t *testing.T) {
		var c Cache
		term := Term{time.Now(), time.Minute}
		time.Sleep(10 * time.Second) // The card was slow to accept the PIN.
		c.Put(1, []byte("246810"), term)
		shares := c.entries[1].shares
		if got := get(&c, 2, time.Hour) + get(&c, 1, 10*time.Second) + get(&c, 1, 0); got != "" {
			t.Errorf("another card, or a request with a shorter TTL, got %q", got)
		}
		for range 50 {
			if got := get(&c, 1, time.Hour); got != "246810" {
				t.Fatalf("got %q with %v left", got, c.Left(1))
			}
			time.Sleep(time.Second)
		}
		synctest.Wait()
		if shares.IsAlive() || c.Left(1) != 0 || get(&c, 1, time.Hour) != "" {
			t.Error("the PIN outlives its term")
		}
	})
}

func TestWakingWipesWithinSeconds(t *testing.T) {
	faketime.Test(t, func(t *testing.T) {
		var c Cache
		c.Put(1, []byte("246810"), Term{time.Now(), time.Hour})
		e := c.entries[1]
		// Simulate a machine that has slept: the time has passed, but no timer has fired.
		c.mu.Lock()
		e.term.Entered = e.term.Entered.Add(-2 * time.Hour)
		c.mu.Unlock()
		if get(&c, 1, time.Hour) != "" {
			t.Error("the PIN serves after waking")
		}
		time.Sleep(5 * time.Second)
		synctest.Wait()
		if e.shares.IsAlive() {
			t.Error("the PIN is still in memory")
		}
	})
}

func TestReplaceAndForget(t *testing.T) {
	faketime.Test(t, func(t *testing.T) {
		var c Cache
		c.Put(1, []byte("first"), Term{time.Now(), time.Second})
		first := c.entries[1].shares
		c.Put(1, []byte("second"), Term{time.Now(), time.Hour})
		second := c.entries[1].shares
		c.Put(1, []byte("not kept"), Term{time.Now(), 0})
		time.Sleep(time.Minute)
		if got := get(&c, 1, time.Hour); got != "second" || first.IsAlive() {
			t.Errorf("got %q; the first is alive: %v", got, first.IsAlive())
		}
		c.Wipe(1)
		if second.IsAlive() {
			t.Error("a forgotten PIN is still in memory")
		}
	})
}

func TestEndlessTermNeverFiresItsTimer(t *testing.T) {
	faketime.Test(t, func(t *testing.T) {
		var c Cache
		defer c.Wipe(1)
		c.Put(1, []byte("246810"), Term{time.Now(), math.MaxInt64})
		// Were the timer to fire now, it would find the term over.
		c.mu.Lock()
		e := c.entries[1]
		e.term.TTL = 0
		c.mu.Unlock()
		time.Sleep(24 * time.Hour)
		if !e.shares.IsAlive() {
			t.Error("the timer fired")
		}
	})
}
