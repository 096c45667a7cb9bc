//go:build linux

package main

import (
	"fmt"
	"io"
	"net"
	"os"
)

// tsh plays `tsh ssh`, which forwards SSH_AUTH_SOCK as bytes only, with no bind of
// its own. The remote host's end is the socket $STANDIN_REMOTE_SOCK.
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
		for _, way := range [][2]net.Conn{{local, remote}, {remote, local}} {
			go func() {
				_, _ = io.Copy(way[0], way[1])
				way[0].Close()
			}()
		}
	}
}
