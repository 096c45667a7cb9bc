package peer

import (
	"sync"
	"time"
)

// quickAnswer is more than a request takes that needs no person, such as a listing.
const quickAnswer = 150 * time.Millisecond

// admitted has every open *Conn of this process.
var admitted sync.Map

// Waiting returns the peers that this process keeps waiting: those with a request that
// has had no quick answer. gRPC talks in both directions all the time, so there a peer
// counts from its first request until it leaves.
func Waiting() (pids []int) {
	for key := range admitted.Range {
		if c, ok := key.(*Conn); ok && c.waits() {
			pids = append(pids, c.Peer.PID)
		}
	}
	return pids
}

func (c *Conn) waits() bool {
	asked := c.asked.Load()
	return asked != nil && time.Since(*asked) > quickAnswer
}

// Read implements net.Conn.
func (c *Conn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	if n > 0 && c.asked.Load() == nil {
		c.asked.Store(new(time.Now()))
	}
	return n, err
}

// Write implements net.Conn.
func (c *Conn) Write(b []byte) (int, error) {
	if !c.grpc {
		c.asked.Store(nil)
	}
	return c.Conn.Write(b)
}
