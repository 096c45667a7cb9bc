//go:build linux

package main

import (
	"fmt"
	"io"
	"net"
	"os"
)

// tsh stands in for `tsh ssh`, which forwards SSH_AUTH_SOCK as raw bytes and sends no session-bind
// request. The remote host's end is the socket $STANDIN_REMOTE_SOCK.
func tsh() error {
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
		for _, direction := range [][2]net.Conn{{local, remote}, {remote, local}} {
			go func() {
				_, _ = io.Copy(direction[0], direction[1])
				direction[0].Close()
			}()
		}
	}
}
