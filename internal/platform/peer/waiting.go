package peer

import (
	"sync"
	"time"
)

// quickResponse is longer than any request takes that does not involve the user, such as listing keys.
const quickResponse = 150 * time.Millisecond

// openConns has every open *Conn of this process as a key.
var openConns sync.Map

// Waiting returns the PIDs of the peers whose request has been pending for longer than quickResponse. gRPC
// sends frames in both directions all the time, so a gRPC peer counts as waiting from its first request
// until it disconnects.
func Waiting() (pids []int) {
	for key := range openConns.Range {
		if c, ok := key.(*Conn); ok && c.isWaiting() {
			pids = append(pids, c.Peer.PID)
		}
	}
	return pids
}

func (c *Conn) isWaiting() bool {
	requestedAt := c.requestedAt.Load()
	return requestedAt != nil && time.Since(*requestedAt) > quickResponse
}

// Read implements net.Conn.
func (c *Conn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	if n > 0 && c.requestedAt.Load() == nil {
		c.requestedAt.Store(new(time.Now()))
	}
	return n, err
}

// Write implements net.Conn.
func (c *Conn) Write(b []byte) (int, error) {
	if !c.isGRPC {
		c.requestedAt.Store(nil)
	}
	return c.Conn.Write(b)
}
