package peer

import (
	"errors"
	"net"
	"testing"
	"time"

	"hwagent/internal/faketime"
)

func TestWhatCannotBeSeenIsUnknown(t *testing.T) {
	for i, p := range []Process{{}, {Names: []string{"tsh"}}, {Names: []string{"tsh"}, Args: []string{"tsh"}}, {Names: []string{"git"}}} {
		if p.Unknown() != (i < 2) {
			t.Errorf("%+v: unknown: %t", p, p.Unknown())
		}
	}
}

// once yields one connection that the kernel knows nothing about.
type once struct {
	net.Listener
	conn net.Conn
}

func (o *once) Accept() (conn net.Conn, err error) {
	if conn, o.conn = o.conn, nil; conn == nil {
		err = net.ErrClosed
	}
	return conn, err
}

func TestAPeerWithoutCredentialsIsTurnedAway(t *testing.T) {
	conn, _ := net.Pipe()
	var why error
	gate := Gate{Listener: &once{conn: conn}, Refused: func(_ Process, err error) { why = err }}
	if _, err := gate.Admit(); err == nil || !errors.Is(why, ErrForeign) {
		t.Errorf("got %v, after %v", err, why)
	}
}

func TestWhoIsWaiting(t *testing.T) {
	for _, grpc := range []bool{false, true} {
		faketime.Test(t, func(t *testing.T) {
			ours, theirs := net.Pipe()
			c := &Conn{Conn: ours, grpc: grpc, closed: func() {}}
			admitted.Store(c, true)
			expect := func(when string, want bool) {
				if got := len(Waiting()) == 1; got != want {
					t.Errorf("gRPC %t, %s: waiting: %t", grpc, when, got)
				}
			}
			go func() {
				_, _ = theirs.Write([]byte{1})
				_, _ = theirs.Read(make([]byte, 1))
			}()
			time.Sleep(time.Second)
			expect("before a request", false)
			_, _ = c.Read(make([]byte, 1))
			expect("while a quick answer may come", false)
			time.Sleep(time.Second)
			expect("after that", true)
			_, _ = c.Write([]byte{1})
			expect("after an answer", grpc)
			c.Close()
			expect("once closed", false)
		})
	}
}
