//go:build linux

// Command tsh stands in for the few tsh commands that the tests need, and fails wherever tsh's source says
// that tsh does. It uses Teleport's api module to read the tsh home, to ask for the PIN, and to sign,
// through the agent or else directly on the card. Its protocol with the proxy, a testbed.Teleport, is made
// up for the tests. Build it with -tags piv.
package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gravitational/teleport/api/profile"
	"github.com/gravitational/teleport/api/utils/prompt"

	"hwagent/test/internal/testbed"
)

var (
	proxy     = flag.String("proxy", os.Getenv("TELEPORT_PROXY"), "")
	cluster   = flag.String("cluster", cmp.Or(os.Getenv("TELEPORT_CLUSTER"), os.Getenv("TELEPORT_SITE")), "")
	user      = flag.String("user", os.Getenv("TELEPORT_USER"), "")
	noRelogin = flag.Bool("no-relogin", false, "")

	requestRoles = flag.String("request-roles", "", "")
	_            = flag.Int("ttl", 0, "")

	hasUserFlag bool

	home = cmp.Or(os.Getenv("TELEPORT_HOME"), filepath.Join(os.Getenv("HOME"), ".tsh"))
)

func main() {
	slog.SetDefault(slog.New(slog.DiscardHandler)) // as tsh does without --debug
	err := run(os.Args[1:])
	prompt.NotifyExit()
	if err != nil {
		fmt.Fprintf(os.Stderr, "\x1b[31mERROR: \x1b[0m%v\n", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	switch commandLine := strings.Join(args, " ") + " "; {
	case strings.HasPrefix(commandLine, "proxy ssh "):
		return withFlags(args[2:], func() error { return withRelogin(proxySSH) })
	case strings.HasPrefix(commandLine, "proxy db "):
		return withFlags(nil, localProxy)
	case strings.HasPrefix(commandLine, "ls --format=json "):
		return withFlags(args[2:], func() error { return withRelogin(listNodes) })
	case strings.HasPrefix(commandLine, "login "):
		return withFlags(args[1:], loginCommand)
	case strings.HasPrefix(commandLine, "ssh "):
		return withFlags(nil, handshake)
	case commandLine == "logout ":
		return testbed.EmptyHome(home)
	case strings.HasPrefix(commandLine, "logout "):
		return withFlags(args[1:], logOutUser)
	}
	return errors.New("this stand-in does not know that command")
}

// withFlags parses args, fills in missing values from the profile, and runs command.
func withFlags(args []string, command func() error) error {
	if os.Getenv("STANDIN_OLD_TSH") != "" && slices.Contains(args, "--no-relogin") {
		fmt.Fprintln(os.Stderr, "usage: tsh proxy ssh [<flags>] <[user@]host>")
		return errors.New("unknown long flag '--no-relogin'")
	}
	if err := flag.CommandLine.Parse(args); err != nil {
		return err
	}
	for _, name := range []string{"TELEPORT_IDENTITY_FILE", "TELEPORT_HEADLESS"} {
		if os.Getenv(name) != "" {
			return errors.New("the profile is not used, because of " + name)
		}
	}
	hasUserFlag = *user != ""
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

// handshake does the part of `tsh ssh` that involves the agent.
func handshake() error {
	keys, err := testbed.AgentService(agentDir(), nil)
	if err != nil {
		return err
	}
	_, err = requestAsUser(keys, "ping")
	return err
}

func listNodes() error {
	list, err := requestAsUser(keyService(), "ls", *cluster)
	if err == nil {
		_, err = io.Copy(os.Stdout, list)
	}
	return err
}

func proxySSH() error {
	target := flag.Arg(0)
	host, port, err := net.SplitHostPort(target[strings.LastIndexByte(target, '@')+1:])
	if err != nil {
		return err
	}
	// tsh removes these two suffixes in this order.
	host = strings.TrimSuffix(host, "."+*proxy)
	host = strings.TrimSuffix(host, "."+*cluster)
	node, err := requestAsUser(keyService(), "dial", *cluster, host, port)
	if err != nil {
		return asTshError(host, err)
	}
	go func() {
		_, _ = io.Copy(node, os.Stdin)
		os.Exit(0)
	}()
	_, err = io.Copy(os.Stdout, node)
	return err
}
