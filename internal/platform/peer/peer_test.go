package peer

import (
	"errors"
	"net"
	"testing"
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
