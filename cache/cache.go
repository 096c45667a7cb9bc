// Package cache keeps card PINs in locked memory until they expire.
package cache

import (
	"math"
	"sync"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/platform/clock"
)

// recheck bounds how long an expired PIN stays in memory after the machine
// wakes. Timers stop during sleep, so one long timer would fire late.
const recheckInterval = 5 * time.Second

// A Term is the period during which a PIN is valid.
type Term struct {
	Entered time.Time     // when the user typed it, from time.Now
	TTL     time.Duration // counted from Entered, time asleep included
}

// Left returns how much of the term remains, or 0.
func (t Term) Left() time.Duration { return max(0, t.TTL-clock.Since(t.Entered)) }

// Covers reports whether the term is running and the PIN is younger than maxAge.
func (t Term) Covers(maxAge time.Duration) bool {
	return clock.Since(t.Entered) < min(t.TTL, maxAge)
}

// untilCheck returns how long the expiry timer may sleep.
func (t Term) untilCheck() time.Duration {
	if endless := t.TTL == math.MaxInt64; endless {
		return t.TTL
	}
	return min(t.Left(), recheckInterval)
}

// A Cache holds at most one PIN under each key, which is any number that the caller
// chooses. The zero value is an empty cache, safe for concurrent use.
type Cache struct {
	mu      sync.Mutex
	entries map[uint32]*entry
}

// An entry keeps its PIN as a random pad followed by the PIN XOR that pad. A
// memguard Enclave would hide it as well, but cannot be destroyed on its own.
type entry struct {
	term   Term
	shares *memguard.LockedBuffer
	timer  *time.Timer
}

// Put stores a copy of pin under key, replacing any earlier PIN. It does nothing if the term is
// already over, as it is with a TTL of 0.
func (c *Cache) Put(key uint32, pin []byte, term Term) {
	if term.Left() == 0 || len(pin) == 0 {
		return
	}
	e := &entry{term: term, shares: memguard.NewBuffer(2 * len(pin))}
	pad, masked := e.halves()
	memguard.ScrambleBytes(pad)
	xor(masked, pin, pad)
	e.shares.Freeze()

	c.mu.Lock()
	defer c.mu.Unlock()
	c.wipe(key)
	if c.entries == nil {
		c.entries = make(map[uint32]*entry)
	}
	c.entries[key] = e
	e.timer = time.AfterFunc(term.untilCheck(), func() { c.expire(key, e) })
}

// Get returns the PIN under key if it is younger than maxAge, and otherwise nil. The caller must
// destroy the buffer. Using a PIN does not extend its term.
func (c *Cache) Get(key uint32, maxAge time.Duration) (*memguard.LockedBuffer, Term) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.entries[key]
	if e == nil || !e.term.Covers(maxAge) {
		return nil, Term{}
	}
	pad, masked := e.halves()
	pin := memguard.NewBuffer(len(pad))
	xor(pin.Bytes(), masked, pad)
	return pin, e.term
}

// Left returns how long the key's PIN will be kept, or 0 if there is none.
func (c *Cache) Left(key uint32) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.entries[key]; e != nil {
		return e.term.Left()
	}
	return 0
}

// Forget is another name for Wipe.
func (c *Cache) Forget(key uint32) { c.Wipe(key) }

// Wipe overwrites the key's PIN.
func (c *Cache) Wipe(key uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wipe(key)
}

func (c *Cache) expire(key uint32, e *entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries[key] != e {
		return
	}
	if e.term.Left() > 0 {
		e.timer.Reset(e.term.untilCheck())
		return
	}
	c.wipe(key)
}

func (c *Cache) wipe(key uint32) {
	if e := c.entries[key]; e != nil {
		e.timer.Stop()
		e.shares.Destroy()
		delete(c.entries, key)
	}
}

func (e *entry) halves() (pad, masked []byte) {
	b := e.shares.Bytes()
	return b[:len(b)/2], b[len(b)/2:]
}

// xor goes byte by byte, so that the whole PIN is never in one vector register,
// from where a signal would spill it onto a stack.
func xor(dst, a, b []byte) {
	for i := range dst {
		dst[i] = a[i] ^ b[i]
	}
}
