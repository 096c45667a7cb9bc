//go:build windows

// Command winstandin does inside Wine what the tests in test/platforms cannot do from outside. If it is
// run under the name git, it stands in for git. Otherwise its first argument selects its role.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/socket"
)

func main() {
	role, args := "git", os.Args[1:]
	if filepath.Base(os.Args[0]) != "git.exe" && os.Args[0] != "git" {
		role, args = args[0], args[1:]
	}
	if err := run(role, args); err != nil {
		fmt.Fprintln(os.Stderr, "winstandin:", err)
		os.Exit(1)
	}
}

func run(role string, args []string) error {
	switch role {
	case "git":
		return git(args)
	case "proxy": // `tsh proxy ssh`, which here only prints its arguments
		fmt.Println(strings.Join(args, " "), os.Getenv("TELEPORT_HOME"))
		return nil
	case "login": // `tsh login`, without a terminal
		if os.Getenv("STANDIN_UPDATED") != "" { // a managed update runs the newer tsh as a child
			return exec.Command(os.Args[0], "wait").Run()
		}
		return errors.New("pin cannot be empty")
	case "ls": // `tsh ls --format=json`
		fmt.Println(`[{"metadata": {"name": "id", "labels": {"env": "ci"}}, "spec": {"hostname": "Build-7"}}]`)
		return nil
	case "wait":
		time.Sleep(time.Hour)
		return nil
	case "tshs":
		fmt.Println(countTshs())
		return nil
	case "abandon": // an ssh that ends while its ProxyCommand logs in
		err := exec.Command(args[0], args[1:]...).Start()
		for err == nil && countTshs() < 2 {
			time.Sleep(50 * time.Millisecond)
		}
		return err
	case "relay":
		return relay(args[0])
	case "knock":
		return awaitAgent(args[0])
	case "dialog":
		return printDialogs()
	case "notices":
		return printNotifications()
	case "send": // a message from the system to each of the agent's windows
		message, err1 := strconv.ParseUint(args[0], 0, 32)
		argument, err2 := strconv.ParseUint(args[1], 0, 32)
		return errors.Join(err1, err2, send(uintptr(message), uintptr(argument)))
	}
	return errors.New("unknown part " + role)
}

func countTshs() int {
	return len(slices.DeleteFunc(peer.All(), func(p peer.Process) bool { return !p.Is("tsh") }))
}

// git answers doctor's two queries the way that cmd\git.exe of Git for Windows does.
func git(args []string) error {
	self, err := os.Executable()
	if args[0] == "--exec-path" {
		fmt.Println(filepath.ToSlash(filepath.Join(self, `..\..\mingw64\libexec\git-core`)))
	} else {
		fmt.Println(os.Getenv("STANDIN_SSH_COMMAND"))
	}
	return err
}

// relay connects standard input and output to a named pipe, until either side closes.
func relay(pipe string) error {
	conn, err := socket.DialAgent(context.Background(), pipe)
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

// awaitAgent reconnects until the agent responds. Under Wine, a pipe's first client reaches the instance
// that go-winio keeps only to reserve the name, and would wait forever.
func awaitAgent(pipe string) (err error) {
	for range 20 {
		conn, dialErr := socket.DialAgent(context.Background(), pipe)
		if dialErr != nil {
			return dialErr
		}
		const unknownRequest = "\x00\x00\x00\x01\xff"
		_ = conn.SetDeadline(time.Now().Add(500 * time.Millisecond))
		if _, err = io.WriteString(conn, unknownRequest); err == nil {
			_, err = conn.Read(make([]byte, 5))
		}
		conn.Close()
		if err == nil {
			break
		}
	}
	return err
}
