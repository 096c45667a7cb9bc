package cache_test

import (
	"fmt"
	"time"

	"hwagent/cache"
)

// A program keeps a PIN that the card has accepted, and uses it for later signatures.
func Example() {
	const serial = 12345678
	var pins cache.Cache
	defer pins.Forget(serial)

	typed := []byte("246810")
	pins.Put(serial, typed, cache.Term{Entered: time.Now(), TTL: 15 * time.Minute})
	clear(typed) // the cache has its own copy, in locked memory

	// Each use says how old a PIN it accepts. A cluster that forbids caching says 0.
	for _, maxAge := range []time.Duration{time.Hour, 0} {
		pin, _ := pins.Get(serial, maxAge)
		if pin == nil {
			fmt.Printf("at most %v old: ask the user\n", maxAge)
			continue
		}
		fmt.Printf("at most %v old: send %d bytes to the card\n", maxAge, pin.Size())
		pin.Destroy()
	}
	// Output:
	// at most 1h0m0s old: send 6 bytes to the card
	// at most 0s old: ask the user
}
