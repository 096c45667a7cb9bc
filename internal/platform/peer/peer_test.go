package peer

import (
	"errors"
	"net"
	"testing"
	"time"

	"hwagent/internal/faketime"
)

func TestUnknown(t *testing.T) {
	for i, p := range []Process{{}, {Names: []string{"tsh"}}, {Names: []string{"tsh"}, Args: []string{"tsh"}}, {Names: []string{"git"}}} {
		if p.Unknown() != (i < 2) {
			t.Errorf("%+v: unknown: %t", p, p.Unknown())
		}
	}
}

// singleConnListener accepts one connection, and then acts as if it were closed.
type singleConnListener struct {
	net.Listener
	conn net.Conn
}

func (o *singleConnListener) Accept() (conn net.Conn, err error) {
	conn, o.conn = o.conn, nil
	if conn == nil {
		err = net.ErrClosed
	}
	return conn, err
}

func TestAPeerWithoutCredentialsIsRefused(t *testing.T) {
	conn, _ := net.Pipe()
	var reason error
	gate := Gate{Listener: &singleConnListener{conn: conn}, Refused: func(_ Process, err error) { reason = err }}
	if _, err := gate.Admit(); err == nil || !errors.Is(reason, ErrForeign) {
		t.Errorf("got %v, after %v", err, reason)
	}
}

func TestWaiting(t *testing.T) {
	for _, isGRPC := range []bool{false, true} {
		faketime.Test(t, func(t *testing.T) {
			server, client := net.Pipe()
			c := &Conn{Conn: server, isGRPC: isGRPC, onClose: func() {}}
			openConns.Store(c, true)
			expect := func(when string, want bool) {
				if got := len(Waiting()) == 1; got != want {
					t.Errorf("gRPC %t, %s: waiting: %t", isGRPC, when, got)
				}
			}
			go func() {
				_, _ = client.Write([]byte{1})
				_, _ = client.Read(make([]byte, 1))
			}()
			time.Sleep(time.Second)
			expect("before a request", false)
			_, _ = c.Read(make([]byte, 1))
			expect("while a quick answer may come", false)
			time.Sleep(time.Second)
			expect("after that", true)
			_, _ = c.Write([]byte{1})
			expect("after an answer", isGRPC)
			c.Close()
			expect("once closed", false)
		})
	}
}
