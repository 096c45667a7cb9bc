//go:build linux

package testbed

import (
	"io"
	"net"
	"time"
)

// withLatency returns a connection that adds the round trip time to all traffic on conn. It first sleeps for one round
// trip, to simulate the TCP handshake.
func withLatency(conn net.Conn, roundTrip time.Duration) net.Conn {
	if roundTrip == 0 {
		return conn
	}
	time.Sleep(roundTrip)
	near, far := net.Pipe()
	go copyDelayed(far, conn, roundTrip/2)
	go copyDelayed(conn, far, roundTrip/2)
	return near
}

// copyDelayed copies data and delays each chunk. A delayed chunk does not hold up the next one.
func copyDelayed(to io.WriteCloser, from io.Reader, delay time.Duration) {
	type chunk struct {
		data []byte
		due  time.Time
	}
	inFlight := make(chan chunk, 1024)
	go func() {
		defer close(inFlight)
		for {
			buffer := make([]byte, 32<<10)
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			inFlight <- chunk{buffer[:n], time.Now().Add(delay)}
		}
	}()
	for p := range inFlight {
		time.Sleep(time.Until(p.due))
		_, _ = to.Write(p.data)
	}
	to.Close()
}
