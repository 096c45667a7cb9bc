//go:build linux

// Command standin stands in for other programs in the tests of package testbed. If it is run under the
// name pinentry or tsh, that name selects its role. Otherwise its first argument does.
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
	role, args := filepath.Base(os.Args[0]), os.Args[1:]
	if role != "pinentry" && role != "tsh" && len(args) > 0 {
		role, args = args[0], args[1:]
	}
	if err := run(role, args); err != nil {
		fmt.Fprintln(os.Stderr, "standin:", err)
		os.Exit(1)
	}
}

func run(role string, args []string) error {
	switch role {
	case "pinentry": // The simulated user is at the other end of the socket.
		return pipe("unix", filepath.Join(filepath.Dir(os.Args[0]), "user.sock"))
	case "tsh":
		return tsh()
	case "try-namespaces":
		return setUpNamespaces()
	case "pcscd":
		return pcscd(args[0], args[1], args[2] == "true")
	case "await":
		return await(args[0], args[1] == "present")
	case "open", "hold", "reset":
		return useCard(role, args[0])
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
	return errors.New("unknown part " + role)
}

// pipe connects standard input and output to a socket, until either side closes.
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
