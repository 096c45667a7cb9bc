//go:build linux

// Command standin plays the parts of other programs for package testbed. Its part
// is its own name if that is pinentry or tsh, and else its first argument.
package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
)

func main() {
	part, args := filepath.Base(os.Args[0]), os.Args[1:]
	if part != "pinentry" && part != "tsh" && len(args) > 0 {
		part, args = args[0], args[1:]
	}
	if err := play(part, args); err != nil {
		fmt.Fprintln(os.Stderr, "standin:", err)
		os.Exit(1)
	}
}

func play(part string, args []string) error {
	switch part {
	case "pinentry": // the person is at the other end
		return pipe("unix", filepath.Join(filepath.Dir(os.Args[0]), "person.sock"))
	case "tsh":
		return tsh()
	case "try-jail":
		return furnishJail()
	case "pcscd":
		return pcscd(args[0], args[1], args[2] == "true")
	case "await":
		return await(args[0], args[1] == "present")
	case "open", "hold", "reset":
		return useCard(part, args[0])
	case "unlock":
		return leaveUnlocked(args[0])
	case "floor":
		return floor(args[0])
	case "churn":
		return churn(args[0])
	case "share":
		return share(args[0])
	case "without-openat2":
		return withoutOpenat2(args)
	case "connect":
		return pipe("unix", args[0])
	}
	return errors.New("unknown part " + part)
}

// pipe joins standard input and output to a socket, until either side ends.
func pipe(network, address string) error {
	conn, err := net.Dial(network, address)
	if err != nil {
		return err
	}
	go func() {
		_, _ = io.Copy(conn, os.Stdin)
		conn.Close()
	}()
	_, _ = io.Copy(os.Stdout, conn)
	return nil
}
