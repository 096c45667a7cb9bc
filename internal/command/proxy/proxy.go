// Package proxy is ssh's ProxyCommand. Fixed text cannot know who is logged in, whether
// a host is a node, or where the person is, so that is decided here, each time:
//
//	the person has a way of their own to this host ─▶ take that way        (direct.go)
//	the login has ended ─▶ tsh login, once for all who wait                (login.go)
//	run tsh proxy ssh on ssh's pipes, with the node's name and our agent   (dial.go)
//	the cluster refuses the login ─▶ log in anew, and dial once more
//
// Standard output is ssh's connection. Nothing but the host's bytes may reach it.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/terminal"
	"hwagent/internal/sshconfig"
	"hwagent/internal/text"
)

// A Request is what a block and ssh have put on the command line.
type Request struct {
	Cluster  sshconfig.Cluster // without its root
	Tsh      string
	AgentDir string // "" if tsh is to look for an agent by itself
	Host     string
	Port     string
}

// A connection is a Request, with what is known about the ssh that has made it.
type connection struct {
	Request
	folder  sshconfig.Folder
	started time.Time
	parent  int
	refused string // the certificates of a login that the cluster has refused

	call   sshconfig.Call // empty unless the parent is ssh
	config *sshconfig.Config
	usual  sshconfig.Answer // what ssh would do for this host without our blocks

	// What the person gives to all hosts alike says nothing about this one.
	generalRoute sshconfig.Route // of any host
	generalPort  string          // of any host under the cluster's name
}

// Connect joins standard input and output to the host.
func Connect(ctx context.Context, r Request) error {
	if err := r.Cluster.CheckName(); err != nil {
		return fmt.Errorf("cluster %q: %w", text.Clean(r.Cluster.Name), err)
	}
	folder, err := sshconfig.DefaultFolder()
	if err != nil {
		return err
	}
	c := &connection{Request: r, folder: folder, started: time.Now(), parent: os.Getppid()}
	// The home is read while ssh is asked, which is most of what this command costs.
	turn, found := newTurn(folder, r.Cluster.ProxyHost()), make(chan login, 1)
	go func() { found <- c.readLogin() }()

	question := sshconfig.CallTo(c.Host)
	if parent := peer.Described(c.parent); parent.Is("ssh") {
		c.call = sshconfig.ParseCall(parent.Args)
		question = c.call
	}
	err = c.askSSH(ctx, question)
	hasFailed := err != nil && !errors.Is(err, sshconfig.ErrNoSSH)
	if hasFailed && !wasInterrupted(ctx) {
		warn("your own SSH configuration is passed over: " + err.Error())
	}
	way, _ := c.chooseWay(ctx)
	if taken, err := c.take(ctx, way); taken {
		return err
	}
	err = c.throughTeleport(ctx, turn, <-found)
	if err != nil && !errors.Is(err, ErrReported) {
		tellTerminal(err)
	}
	return err
}

func (c *connection) throughTeleport(ctx context.Context, turn *turn, found login) error {
	if err := c.checkAgent(ctx); err != nil {
		return err
	}
	used, err := c.logInAndDial(ctx, turn, found)
	if _, isRefused := errors.AsType[refusedError](err); !isRefused {
		return err
	}
	c.refused = used.certificates
	_, err = c.logInAndDial(ctx, newTurn(c.folder, c.Cluster.ProxyHost()), c.readLogin())
	return err
}

func (c *connection) logInAndDial(ctx context.Context, turn *turn, found login) (login, error) {
	if err := c.checkAccount(found); err != nil && !found.valid {
		warn(err.Error()) // the next certificate may admit more
	}
	l, err := c.ensureLogin(ctx, turn, found)
	if err != nil {
		return l, err
	}
	if err := c.checkAccount(l); err != nil {
		return l, err
	}
	if err := c.trustRootCA(l.root); err != nil {
		warn("agentless nodes of this leaf cannot be verified: " + err.Error())
	}
	return l, c.dialNode(ctx, l.user)
}

// askSSH leaves the answers empty if ssh gives none.
func (c *connection) askSSH(ctx context.Context, question sshconfig.Call) (err error) {
	c.config = c.folder.Read(c.call.ConfigFile)
	c.usual, err = c.config.AskWithoutBlocks(ctx, question)
	general := func(name string) sshconfig.Answer {
		a, _ := c.config.AskWithoutBlocks(ctx, sshconfig.CallTo(name).WithoutLookUps())
		return a
	}
	if c.usual.Route != (sshconfig.Route{}) {
		c.generalRoute = general(sshconfig.AnyHost).Route
	}
	if c.usual.Port != "" && !c.call.GivesPort {
		c.generalPort = general(sshconfig.AnyNodeOf(c.Cluster.Name)).Port
	}
	return err
}

func warn(message string) { fmt.Fprintln(os.Stderr, "hwagent:", text.Lines(message)) }

// tellTerminal makes up for ControlPersist, which Ansible sets. With that, ssh throws our standard error away.
func tellTerminal(err error) {
	if !isDiscarded(os.Stderr) {
		return
	}
	if console, consoleErr := terminal.OpenConsole(); consoleErr == nil {
		fmt.Fprintln(console.Out, "hwagent:", text.Lines(err.Error()))
		console.Close()
	}
}

func isDiscarded(f *os.File) bool {
	info, err := f.Stat()
	null, nullErr := os.Stat(os.DevNull)
	return err == nil && nullErr == nil && os.SameFile(info, null)
}
