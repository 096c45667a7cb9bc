//go:build linux

package main

import (
	"fmt"
	"io"
	"net"
	"os"
	"strings"
)

// tsh plays `tsh proxy ssh`, which it routes to $STANDIN_SSHD, or else `tsh ssh`.
// As that, it forwards SSH_AUTH_SOCK as tsh does: bytes only, with no bind of its
// own. The remote host's end is the socket $STANDIN_REMOTE_SOCK.
func tsh(args []string) error {
	if len(args) > 0 && args[0] == "proxy" {
		call := append([]string{"TELEPORT_HOME=" + os.Getenv("TELEPORT_HOME")}, args...)
		if err := os.WriteFile(os.Getenv("STANDIN_RECORD"), []byte(strings.Join(call, "\n")), 0o600); err != nil {
			return err
		}
		return pipe("tcp", os.Getenv("STANDIN_SSHD"))
	}
	l, err := net.Listen("unix", os.Getenv("STANDIN_REMOTE_SOCK"))
	if err != nil {
		return err
	}
	fmt.Println("ready")
	for {
		remote, err := l.Accept()
		if err != nil {
			return err
		}
		local, err := net.Dial("unix", os.Getenv("SSH_AUTH_SOCK"))
		if err != nil {
			return err
		}
		for _, way := range [][2]net.Conn{{local, remote}, {remote, local}} {
			go func() {
				_, _ = io.Copy(way[0], way[1])
				way[0].Close()
			}()
		}
	}
}
