//go:build linux

package testbed

import (
	"io"
	"net"
	"time"
)

// farAway returns conn as if its other end were a round trip away, the connect included.
func farAway(conn net.Conn, roundTrip time.Duration) net.Conn {
	if roundTrip == 0 {
		return conn
	}
	time.Sleep(roundTrip)
	near, far := net.Pipe()
	go delay(far, conn, roundTrip/2)
	go delay(conn, far, roundTrip/2)
	return near
}

// delay copies each piece late, without holding up the next.
func delay(to io.WriteCloser, from io.Reader, by time.Duration) {
	type piece struct {
		data []byte
		due  time.Time
	}
	underWay := make(chan piece, 1024)
	go func() {
		defer close(underWay)
		for {
			buffer := make([]byte, 32<<10)
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			underWay <- piece{buffer[:n], time.Now().Add(by)}
		}
	}()
	for p := range underWay {
		time.Sleep(time.Until(p.due))
		_, _ = to.Write(p.data)
	}
	to.Close()
}
