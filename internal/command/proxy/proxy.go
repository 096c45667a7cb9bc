// Package proxy is ssh's ProxyCommand. Fixed text cannot know who is logged in, whether
// a host is a node, or where the person is, so that is decided here, each time:
//
//	the person has a way of their own to this host ─▶ take that way        (direct.go)
//	the login has ended ─▶ tsh login, once for all who wait                (login.go)
//	become tsh proxy ssh, with the node's name, its port and our agent     (tsh.go)
//
// Standard output is ssh's connection. Nothing but the host's bytes may reach it.
package proxy

import (
	"context"
	"fmt"
	"os"
	"time"

	"hwagent/internal/platform/peer"
	"hwagent/internal/sshconfig"
	"hwagent/internal/text"
)

// A Request is what a block and ssh have put on the command line.
type Request struct {
	Cluster  sshconfig.Cluster // without its root and certificate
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

	call   sshconfig.Call // empty unless the parent is ssh
	config *sshconfig.Config
	// usual is what ssh would do for this host without our blocks, and anyHost what it
	// would do for all. The second is only asked for if the first has a route or a port.
	usual, anyHost sshconfig.Answer
}

// Connect joins standard input and output to the host. Where it can, it does so by
// replacing this process.
func Connect(ctx context.Context, r Request) error {
	if err := r.Cluster.CheckName(); err != nil {
		return fmt.Errorf("cluster %q: %w", text.Clean(r.Cluster.Name), err)
	}
	folder, err := sshconfig.DefaultFolder()
	if err != nil {
		return err
	}
	c := &connection{Request: r, folder: folder, started: time.Now(), parent: os.Getppid()}
	c.askSSH(ctx)
	if taken, err := c.takeOwnWay(ctx); taken {
		return err
	}
	login, err := c.ensureLogin(ctx)
	if err != nil {
		return err
	}
	if err := c.trustRootCA(login.root); err != nil {
		warn("agentless nodes of this leaf cannot be verified: " + err.Error())
	}
	return c.becomeTsh(login.user)
}

// askSSH leaves the answers empty if ssh gives none. The host is then taken for a node.
func (c *connection) askSSH(ctx context.Context) {
	question := []string{"--", c.Host}
	if parent := peer.ByPID(c.parent); parent.Is("ssh") {
		c.call = sshconfig.ParseCall(parent.Args)
		question = c.call.Question()
	}
	c.config = c.folder.Read(c.call.ConfigFile)
	without, err := c.config.WithoutBlocks()
	if err != nil {
		return
	}
	defer without.Close()
	c.usual, _ = without.Ask(ctx, question...)
	if c.usual.Port != "" || c.usual.Route != (sshconfig.Route{}) {
		c.anyHost, _ = without.Ask(ctx, "-o", "CanonicalizeHostname=no", "--", sshconfig.AnyHost)
	}
}

func warn(message string) { fmt.Fprintln(os.Stderr, "hwagent:", text.Lines(message)) }
