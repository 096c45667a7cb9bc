//go:build linux

// Command tsh stands in for `tsh login`, `tsh logout` and `tsh proxy ssh`, and fails
// where tsh's source says that tsh does. Teleport's api module reads the home, asks
// for the PIN, and signs: through the agent, else on the card. The words that it then
// exchanges with the proxy, a testbed.Teleport, are our own. Build it with -tags piv.
package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"

	"github.com/gravitational/teleport/api/profile"
	"github.com/gravitational/teleport/api/utils/prompt"

	"hwagent/test/internal/testbed"
)

var (
	proxy   = flag.String("proxy", "", "")
	cluster = flag.String("cluster", "", "")
	user    = flag.String("user", "", "")

	home = cmp.Or(os.Getenv("TELEPORT_HOME"), filepath.Join(os.Getenv("HOME"), ".tsh"))
)

func main() {
	err := run(os.Args[1:])
	prompt.NotifyExit()
	if err != nil {
		fmt.Fprintln(os.Stderr, "ERROR:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	switch words := strings.Join(args, " ") + " "; {
	case strings.HasPrefix(words, "proxy ssh "):
		return withFlags(args[2:], proxySSH)
	case strings.HasPrefix(words, "login "):
		return withFlags(args[1:], loginCommand)
	case strings.HasPrefix(words, "ssh "):
		return withFlags(nil, handshake)
	case words == "logout ":
		return testbed.EmptyHome(home)
	}
	return errors.New("this stand-in knows only `login`, `logout`, `ssh` and `proxy ssh`")
}

// withFlags takes from the profile what the flags leave open.
func withFlags(args []string, command func() error) error {
	if err := flag.CommandLine.Parse(args); err != nil {
		return err
	}
	current, _ := profile.GetCurrentProfileName(home)
	*proxy, _, _ = strings.Cut(cmp.Or(*proxy, current), ":")
	if *proxy == "" {
		return errors.New("no proxy address specified, missed --proxy flag?")
	}
	if p, err := profile.FromDir(home, *proxy); err == nil {
		*user = cmp.Or(*user, p.Username)
		*cluster = cmp.Or(*cluster, p.SiteName)
	}
	*user = cmp.Or(*user, testbed.Account())
	return command()
}

// handshake is `tsh ssh` as far as the agent has a part in it.
func handshake() error {
	keys, err := testbed.AgentService(agentDir(), nil)
	if err != nil {
		return err
	}
	_, err = askAsUser(keys, "ping")
	return err
}

func proxySSH() error {
	if !loggedIn() {
		// Standard input is ssh's pipe, so this gets no PIN.
		if err := login(); err != nil {
			return err
		}
	}
	target := flag.Arg(0)
	host, port, err := net.SplitHostPort(target[strings.LastIndexByte(target, '@')+1:])
	if err != nil {
		return err
	}
	// tsh cuts these two off in this order.
	host = strings.TrimSuffix(host, "."+*proxy)
	host = strings.TrimSuffix(host, "."+*cluster)
	node, err := askAsUser(keyService(), "dial "+*cluster+" "+host+" "+port)
	if err != nil {
		return err
	}
	go func() {
		_, _ = io.Copy(node, os.Stdin)
		os.Exit(0)
	}()
	_, err = io.Copy(os.Stdout, node)
	return err
}
