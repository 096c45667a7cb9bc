package proxy

import (
	"cmp"
	"context"
	"io"
	"net"
	"os"
	"strings"

	"hwagent/internal/control"
	"hwagent/internal/platform/programs"
	"hwagent/internal/platform/system"
	"hwagent/internal/route"
)

// This file decides the route of a connection after `hwagent proxy` has been started. It exists only
// for printed blocks (see printed_blocks.go), and for SSH libraries, which cannot tell `hwagent route`
// which host they mean. Both can send a host here that is not a node. For such a host, this file
// imitates what ssh would have done without hwagent, as far as a ProxyCommand can.

// ownRouteVariable names the host for which the person's own ProxyCommand is running.
// If that command leads back here, it is not run again.
const ownRouteVariable = "HWAGENT_OWN_ROUTE"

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

// handOver gives ssh's connection to a program, but not after Ctrl-C. The program
// would never hear of that, and would go on without ssh.
func handOver(ctx context.Context, args, env []string) error {
	if ctx.Err() != nil {
		return errCancelled
	}
	return become(args, env)
}
