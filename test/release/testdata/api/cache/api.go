package cache

import (
	"time"

	"github.com/awnumar/memguard"
)

type Term struct {
	Entered time.Time
	TTL     time.Duration
}

func (t Term) Left() time.Duration              { panic(0) }
func (t Term) Covers(maxAge time.Duration) bool { panic(0) }

type Cache struct {
	_ []byte
}

func (c *Cache) Put(serial uint32, pin []byte, term Term)                               { panic(0) }
func (c *Cache) Get(serial uint32, maxAge time.Duration) (*memguard.LockedBuffer, Term) { panic(0) }
func (c *Cache) Left(serial uint32) time.Duration                                       { panic(0) }
func (c *Cache) Forget(serial uint32)                                                   { panic(0) }
