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
	maxConns = 1024 // per socket
	// Up to maxRefused connections over the limit stay open for refusedTimeout, which is long enough to
	// send them an error.
	maxRefused     = 64
	refusedTimeout = time.Second
)

// These errors say why a Gate has refused a connection.
var (
	ErrForeign = errors.New("only the agent's own user and root may connect")
	ErrTooMany = fmt.Errorf("too many connections: %d are open already", maxConns)
)

// A Conn is a connection from a trusted peer.
type Conn struct {
	net.Conn
	Peer Process
	// OverLimit marks a connection over the limit of maxConns. Its requests must be refused.
	OverLimit bool

	onClose     func()
	isGRPC      bool
	requestedAt atomic.Pointer[time.Time] // when the pending request arrived, or nil if there is none
}

// Close implements net.Conn.
func (c *Conn) Close() error {
	c.onClose()
	openConns.Delete(c)
	return c.Conn.Close()
}

// RemoteAddr returns c itself, which is how a gRPC handler finds its peer.
func (c *Conn) RemoteAddr() net.Addr { return c }

// Network implements net.Addr.
func (c *Conn) Network() string { return "local" }

func (c *Conn) String() string { return fmt.Sprint("pid ", c.Peer.PID) }

// A Gate is a listener that admits only trusted peers, and limits the number of connections.
type Gate struct {
	net.Listener
	Refused func(Process, error) // called for each connection that is refused

	open atomic.Int32
}

// Accept implements net.Listener by calling Admit. It is meant for a gRPC server.
func (g *Gate) Accept() (net.Conn, error) {
	c, err := g.Admit()
	if err != nil {
		return nil, err
	}
	c.isGRPC = true
	return c, nil
}

// Admit returns the next connection. It fails only once the listener is closed.
func (g *Gate) Admit() (*Conn, error) {
	for {
		raw, err := g.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil, err
		}
		if err != nil { // Most likely, the process is out of file descriptors.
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
		c := &Conn{Conn: raw, Peer: p, OverLimit: n > maxConns, onClose: sync.OnceFunc(func() { g.open.Add(-1) })}
		openConns.Store(c, true)
		if c.OverLimit {
			g.Refused(p, ErrTooMany)
			if n > maxConns+maxRefused {
				c.Close()
				continue
			}
			time.AfterFunc(refusedTimeout, func() { c.Close() })
		}
		return c, nil
	}
}
