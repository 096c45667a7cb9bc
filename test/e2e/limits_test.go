//go:build linux

package e2e

import (
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	"hwagent/internal/openssh/wire"
	"hwagent/test/internal/testbed"
)

// checkClosed checks that the agent closes conn without an answer.
func (w *world) checkClosed(conn net.Conn) {
	w.t.Helper()
	w.Check(conn.SetReadDeadline(time.Now().Add(testbed.Timeout)))
	if answer, err := io.ReadAll(conn); len(answer) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		w.t.Fatalf("want the connection closed, got %q, %v", answer, err)
	}
}

func TestBadMessages(t *testing.T) {
	w := running(t)
	stalled := w.Dial(w.SSHSocket)
	_, _ = stalled.Write([]byte{0, 0, 1, 0, wire.SignRequest})
	for i, frame := range []string{"\x00\x04\x00\x01", "\xff\xff\xff\xff", "\x00\x00\x00\x00"} {
		conn := w.Dial(w.SSHSocket)
		_, _ = conn.Write([]byte(frame))
		w.checkClosed(conn)
		w.awaitLog("but the limits are", i+1)
	}
	conn := w.Dial(w.SSHSocket)
	for kind := range byte(40) {
		if kind != wire.ListRequest && kind != wire.RemoveAll {
			equal(t, "answer", string(w.callAgent(conn, []byte{kind, 0xff, 0xff, 0xff})), "\x05")
		}
	}
	equal(t, "answer to the longest message", string(w.callAgent(conn, make([]byte, wire.MaxMessage))), "\x05")
	w.Check(testbed.SignSSH(newClient(conn), w.key.SSH()))
	w.checkClosed(stalled)
}

func TestStalledClientsDelayNoOne(t *testing.T) {
	w := running(t)
	for range 50 {
		w.Dial(w.SSHSocket)
		w.Dial(filepath.Join(w.AgentDir, "agent.sock"))
	}
	neverReads := w.Dial(w.SSHSocket)
	dropped := background(func() error {
		for {
			if err := wire.Write(neverReads, []byte{wire.ListRequest}); err != nil {
				return err
			}
		}
	})
	equal(t, "failures", w.signConcurrently(10)(), 0)
	w.fails(<-dropped)
}

func TestConnectionsAreCapped(t *testing.T) {
	w := running(t)
	w.Check(w.sign(ttl))
	var conns []net.Conn
	for range 1024 {
		conns = append(conns, w.Dial(w.SSHSocket))
	}
	equal(t, "the answer on the last allowed connection", w.callAgent(conns[1023], []byte{wire.ListRequest})[0], wire.ListAnswer)
	w.fails(w.signSSH(w.key.SSH()))
	w.awaitLog("too many connections", 1)
	w.Check(w.sign(ttl))
	conns[0].Close()
	w.Eventually("there is room again", func() bool { return w.signSSH(w.key.SSH()) == nil })
}

func TestRequestsAreCapped(t *testing.T) {
	w := running(t)
	reply := w.User.Pauses()
	client := w.GRPC()
	var waiting []<-chan error
	for range 1000 {
		waiting = append(waiting, background(func() error { return client.SignWith(t.Context(), w.key, ttl) }))
	}
	w.Eventually("all requests have arrived", func() bool { return w.status().Waiting == 1000 })
	w.refused(w.sign(ttl), codes.ResourceExhausted, "too many requests")
	reply <- false
	for _, done := range waiting {
		w.refused(<-done, codes.Aborted)
	}
}
