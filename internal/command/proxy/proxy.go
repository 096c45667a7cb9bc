// Package proxy is ssh's ProxyCommand for a host that `hwagent route` has identified as a Teleport node.
// It connects in these steps:
//
//  1. If the login has expired, it runs tsh login, once for all waiting connections (package login).
//  2. It runs tsh proxy ssh on ssh's pipes, with the node's name and hwagent as the agent (dial.go).
//  3. If the cluster refuses the login and the user agrees, it logs out and in again, and dials once more.
//
// A printed Host block does not run `hwagent route`, and not every SSH library can. For those callers,
// printed_blocks.go and late_routing.go decide the route here.
//
// Standard output is ssh's connection. Only the host's data may be written to it, or else the disconnect
// message from report.go.
package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"hwagent/certs"
	"hwagent/internal/openssh"
	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/system"
	"hwagent/internal/route"
	"hwagent/internal/route/progress"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/teleport/login"
	"hwagent/internal/teleport/tsh"
	"hwagent/internal/text"
)

// A Request is what ssh has put on the command line.
type Request struct {
	Host, Port string
	// Only a printed block passes Cluster and Settings. Otherwise they come from hwagent's stored state.
	Cluster  teleport.Cluster // Its Root is not set.
	Settings sshsetup.Settings
	// Program is the path of this hwagent.
	Program string
}

// withDefaults fills in the tsh and the tsh home if the command line has not named them.
func (r Request) withDefaults() Request {
	r.Settings.TshIsChosen = r.Settings.Tsh != ""
	r.Settings.Tsh = cmp.Or(r.Settings.Tsh, "tsh")
	if homes := certs.DefaultHomes(); r.Cluster.Home == "" && len(homes) > 0 {
		r.Cluster.Home = homes[0]
	}
	return r
}

// A connection is a Request, together with what is known about the ssh that made it.
type connection struct {
	Request
	folder    sshsetup.Folder
	state     sshsetup.State
	host      *route.Host
	started   time.Time
	parentPID int

	isPrinted bool   // It is true if a printed block has run this command.
	agent     string // This is the socket of the agent that ssh will use, or "" if that is not known.
	refused   string // These are the certificates of a login that the cluster has refused.
}

// Connect connects standard input and output to the host.
func Connect(ctx context.Context, r Request) error {
	folder, err := sshsetup.DefaultFolder()
	if err != nil {
		return err
	}
	c := &connection{Request: r.withDefaults(), folder: folder, started: time.Now(), parentPID: os.Getppid()}
	c.isPrinted = r.Cluster.Name != ""
	c.state, _ = folder.State()
	c.migrate()
	if c.isPrinted {
		err = c.connectPrinted(ctx)
	} else {
		err = c.connect(ctx)
	}
	if err != nil && !errors.Is(err, ErrReported) {
		c.reportIfStderrDiscarded(err)
	}
	return err
}

func (c *connection) connect(ctx context.Context) error {
	served := c.state.Names().Served
	cluster, isInCluster := route.FindCluster(c.folder, c.state, served, c.Host)
	c.Cluster, c.Settings = cluster, c.state.Settings
	c.resolveHost(ctx, served)
	if !c.host.Caller.IsSSH() { // A library may have run `hwagent route` without naming the host.
		return c.routeLate(ctx, c.state.Socket)
	}
	if !isInCluster {
		return fmt.Errorf("%s is not in any of the clusters listed in %s\nsee: hwagent ssh-config --install",
			text.Clean(c.Host), c.folder.Generated())
	}
	if !c.host.Caller.Call.GivesAgent {
		c.agent = c.state.Socket
	}
	return c.throughTeleport(ctx)
}

// resolveHost sets c.host from the user's SSH configuration. If `ssh -G` fails, it warns and continues with
// the default settings.
func (c *connection) resolveHost(ctx context.Context, clusters []teleport.Cluster) {
	state := c.state
	state.Settings = c.Settings
	caller := route.FindCaller(c.folder, c.Host)
	var err error
	c.host, err = route.Look(ctx, c.folder, state, clusters, caller)
	if err != nil && !system.WasInterrupted(ctx) {
		warn("ignoring your SSH configuration: " + err.Error())
	}
}

func (c *connection) throughTeleport(ctx context.Context) error {
	c.host.PlaceIn(c.Cluster, c.Host)
	if c.host.Caller.Call.IdentitiesOnly && c.host.Resolved.Value("certificatefile") == "" {
		warn("with IdentitiesOnly=yes on its command line, ssh does not offer your certificate; " +
			"set that option in ~/.ssh/config instead")
	}
	progress.Note(progress.Agent)
	if err := c.checkAgent(ctx); err != nil {
		return err
	}
	used, err := c.logInAndDial(ctx)
	if _, isRefused := errors.AsType[refusedError](err); !isRefused {
		return err
	}
	c.refused = used.Certificates
	_, err = c.logInAndDial(ctx)
	return err
}

func (c *connection) logInAndDial(ctx context.Context) (login.State, error) {
	request := c.loginRequest()
	if found := request.State(); !found.Valid {
		if err := c.checkAccount(found); err != nil {
			warn(err.Error()) // This is only a warning, because the new certificate may allow more accounts.
		}
	}
	progress.Note(progress.Login)
	l, err := login.Ensure(ctx, request)
	if err != nil {
		return l, err
	}
	if err := c.checkAccount(l); err != nil {
		progress.Note(progress.LoginName)
		return l, err
	}
	if err := c.trustCAs(l); err != nil {
		warn("ssh may be unable to verify the node: " + err.Error())
	}
	if !c.isPrinted && c.host.Caller.IsSSH() {
		c.host.TellAgain(ctx, c.state.Socket)
	}
	return l, c.dialNode(ctx, l.User)
}

func (c *connection) loginRequest() login.Request {
	resolved, settings := c.host.Resolved, c.Settings
	defaultSocket, _ := socket.DefaultAgentPath()
	settings.Socket = cmp.Or(settings.Socket, c.agent, c.state.Socket, defaultSocket)
	ssh := login.SSH{
		PID:            c.parentPID,
		Purpose:        strings.TrimSuffix("SSH login to "+c.Host+" as "+resolved.User, " as "),
		Started:        c.started,
		BatchMode:      openssh.IsYes(resolved.Value("batchmode")),
		ConnectTimeout: resolved.ConnectTimeout,
	}
	return login.Request{Folder: c.folder, Settings: settings, Cluster: c.Cluster, Refused: c.refused, SSH: ssh}
}

func (c *connection) trustCAs(l login.State) error {
	if c.isPrinted {
		return c.trustRootCA(l.Root)
	}
	return c.folder.UpdateCAFile(c.state)
}

func (c *connection) findTsh(ctx context.Context) (tsh.Program, error) {
	return tsh.Find(ctx, c.Settings, c.Cluster.Home)
}

func warn(message string) { fmt.Fprintln(os.Stderr, "hwagent:", text.Lines(message)) }
