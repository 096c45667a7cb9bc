//go:build linux

package e2e

import (
	"bufio"
	"io"
	"net"
	"testing"
	"time"

	"hwagent/test/internal/testbed"
)

// A ProxyCommand's child can outlive its ssh and keep the connection open.
func TestTestbedSSHDEndsWithItsTest(t *testing.T) {
	b := testbed.ForTest(t)
	var conn net.Conn
	t.Run("with an open connection", func(t *testing.T) {
		inner := testbed.ForTest(t)
		dialled, err := net.Dial("tcp", inner.StartSSHD("plain").Addr)
		inner.Check(err)
		b.Cleanup(func() { dialled.Close() })
		greeting, err := bufio.NewReader(dialled).ReadString('\n')
		inner.Check(err)
		inner.Has(greeting, "OpenSSH")
		conn = dialled
	})
	b.Need(conn != nil, "a connection to sshd")
	b.Check(conn.SetDeadline(time.Now().Add(testbed.Timeout)))
	_, err := io.ReadAll(conn)
	b.Check(err)
}
