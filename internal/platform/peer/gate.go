package peer

import (
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxConns = 1024 // on one socket
	// A connection past the cap lives just long enough to be told so.
	maxRefused  = 64
	refusedLife = time.Second
)

// Why a Gate turns a connection away.
var (
	ErrForeign = errors.New("only the agent's own user and root may connect")
	ErrTooMany = fmt.Errorf("too many connections: %d are open already", maxConns)
)

// A Conn is a connection from a trusted peer.
type Conn struct {
	net.Conn
	Peer Process
	// OverLimit marks a connection past the cap. Its requests must be refused.
	OverLimit bool

	closed func()
	grpc   bool
	asked  atomic.Pointer[time.Time] // nil once that request is answered
}

// Close implements net.Conn.
func (c *Conn) Close() error {
	c.closed()
	admitted.Delete(c)
	return c.Conn.Close()
}

// RemoteAddr returns c itself, which is how a gRPC handler finds its peer.
func (c *Conn) RemoteAddr() net.Addr { return c }

// Network implements net.Addr.
func (c *Conn) Network() string { return "local" }

func (c *Conn) String() string { return fmt.Sprint("pid ", c.Peer.PID) }

// A Gate is a listener that admits only trusted peers, and only so many.
type Gate struct {
	net.Listener
	Refused func(Process, error)

	open atomic.Int32
}

// Accept implements net.Listener with Admit, for a gRPC server.
func (g *Gate) Accept() (net.Conn, error) {
	c, err := g.Admit()
	if err != nil {
		return nil, err
	}
	c.grpc = true
	return c, nil
}

// Admit returns the next connection. It fails only once the listener is closed.
func (g *Gate) Admit() (*Conn, error) {
	for {
		raw, err := g.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil, err
		}
		if err != nil { // out of descriptors, most likely
			time.Sleep(100 * time.Millisecond)
			continue
		}
		p, err := Of(raw)
		if err != nil || !p.Trusted {
			g.Refused(p, errors.Join(ErrForeign, err))
			raw.Close()
			continue
		}
		n := g.open.Add(1)
		c := &Conn{Conn: raw, Peer: p, OverLimit: n > maxConns, closed: sync.OnceFunc(func() { g.open.Add(-1) })}
		admitted.Store(c, true)
		if c.OverLimit {
			g.Refused(p, ErrTooMany)
			if n > maxConns+maxRefused {
				c.Close()
				continue
			}
			time.AfterFunc(refusedLife, func() { c.Close() })
		}
		return c, nil
	}
}
