package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"slices"
	"strings"

	"hwagent/internal/control"
	"hwagent/internal/files"
	"hwagent/internal/platform/programs"
	"hwagent/internal/platform/system"
	"hwagent/internal/route"
	"hwagent/internal/teleport"
	"hwagent/internal/text"
)

// This file is for a block that names its cluster: a printed one, or one that an earlier release
// has installed. Such a block takes every name under the cluster before anybody is asked. So for
// a host that is no node, what ssh would have done is imitated here, as far as that can be done.

// ownRouteVariable names the host for which the person's own ProxyCommand is running.
// If that command leads back here, it is not run again.
const ownRouteVariable = "HWAGENT_OWN_ROUTE"

func (c *connection) connectPrinted(ctx context.Context) error {
	if err := c.Cluster.CheckName(); err != nil {
		return fmt.Errorf("cluster %q: %w", text.Clean(c.Cluster.Name), err)
	}
	clusters := []teleport.Cluster{c.Cluster}
	if slices.ContainsFunc(c.state.Clusters, func(known teleport.Cluster) bool { return known.Name == c.Cluster.Name }) {
		clusters = c.state.Names().Served
	}
	c.look(ctx, clusters)
	switch {
	case c.hasPrintedRoute():
		c.agent = route.AgentOf(c.host.Resolved.Value("identityagent"), nil)
		return c.decideLate(ctx, c.agent)
	case c.host.Caller.IsSSH():
		return c.decideLate(ctx, c.state.Socket)
	}
	return c.decideLate(ctx, os.Getenv("SSH_AUTH_SOCK")) // Paramiko knows no IdentityAgent
}

// decideLate does the work of `hwagent route` for a caller that has the agent on socket already.
func (c *connection) decideLate(ctx context.Context, socket string) error {
	c.host.DialledPort = c.Port
	isForTeleport := c.Cluster.Name != "" && c.isForTeleport(ctx)
	if err := c.host.Tell(ctx, socket); err != nil && isForTeleport && !system.WasInterrupted(ctx) {
		return control.NotAnswering(socket)
	}
	if isForTeleport {
		return c.throughTeleport(ctx)
	}
	return c.takeOwnWay(ctx)
}

// hasPrintedRoute is for a block in the person's own files, which hides whatever route they have.
func (c *connection) hasPrintedRoute() bool {
	return strings.Contains(c.host.Resolved.Route.Command, "--cluster=")
}

func (c *connection) isForTeleport(ctx context.Context) bool {
	if c.hasPrintedRoute() || os.Getenv(ownRouteVariable) == c.Host {
		return true
	}
	verdict, notice := c.host.Verdict(ctx)
	if notice != "" {
		warn(notice)
	}
	return verdict.UsesTeleport() || verdict == route.OwnTsh
}

func (c *connection) takeOwnWay(ctx context.Context) error {
	way := c.host.Resolved.Route
	if way.Jump != "" {
		return c.jump(ctx, c.host.ExpandTokens(way.Jump))
	}
	if !way.IsDirect() {
		return handOver(ctx, inShell(c.host.ExpandTokens(way.Command)), append(os.Environ(), ownRouteVariable+"="+c.Host))
	}
	conn, err := c.dialDirectly(ctx)
	if err != nil {
		return err
	}
	relay(ctx, conn)
	return nil
}

func (c *connection) dialDirectly(ctx context.Context) (net.Conn, error) {
	network := cmp.Or(map[string]string{"inet": "tcp4", "inet6": "tcp6"}[c.host.Resolved.Value("addressfamily")], "tcp")
	var dialer net.Dialer
	if address := c.host.Resolved.Value("bindaddress"); address != "" {
		local, err := net.ResolveTCPAddr(network, net.JoinHostPort(address, "0"))
		if err != nil {
			return nil, err
		}
		dialer.LocalAddr = local
	}
	return dialer.DialContext(ctx, network, net.JoinHostPort(c.Host, c.Port))
}

// jump does what ssh does for a ProxyJump.
func (c *connection) jump(ctx context.Context, hops string) error {
	args := []string{cmp.Or(programs.Find("ssh"), "ssh"), "-W", "[" + c.Host + "]:" + c.Port}
	if file := c.host.Caller.Call.ConfigFile; file != "" {
		args = append(args, "-F", file)
	}
	if i := strings.LastIndexByte(hops, ','); i >= 0 {
		args = append(args, "-J", hops[:i])
		hops = hops[i+1:]
	}
	return handOver(ctx, append(args, "ssh://"+hops), os.Environ())
}

func relay(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	go func() {
		_, _ = io.Copy(conn, os.Stdin)
		conn.Close()
	}()
	_, _ = io.Copy(os.Stdout, conn) // ssh tells if the connection ends too soon
}

// trustRootCA writes the second known_hosts of a leaf's block. A leaf's agentless nodes show a
// host certificate from the root's CA, which tsh's own file trusts only for the root's names.
func (c *connection) trustRootCA(root string) error {
	path := c.folder.RootCAFile(c.Cluster.Name)
	if root == "" || root == c.Cluster.Name {
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	leaf, want := c.Cluster, ""
	leaf.Root = root
	for _, key := range leaf.RootCAs() {
		want += "@cert-authority *." + strings.ToLower(leaf.Name) + " " + key + "\n"
	}
	if files.Read(path) == want {
		return nil
	}
	return files.Replace(path, want, 0o600)
}
