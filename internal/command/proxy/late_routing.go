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

// ownRouteVariable is set to the host's name while the user's own ProxyCommand is running. If that command
// leads back here, it is not run again.
const ownRouteVariable = "HWAGENT_OWN_ROUTE"

// routeLate does the work of `hwagent route`, and then connects. The caller has already chosen its agent,
// which listens on socket.
func (c *connection) routeLate(ctx context.Context, socket string) error {
	c.host.DialledPort = c.Port
	isForTeleport := c.Cluster.Name != "" && c.isForTeleport(ctx)
	if err := c.host.Tell(ctx, socket); err != nil && isForTeleport && !system.WasInterrupted(ctx) {
		return control.NotAnswering(socket)
	}
	if isForTeleport {
		return c.throughTeleport(ctx)
	}
	return c.connectWithoutTeleport(ctx)
}

func (c *connection) isForTeleport(ctx context.Context) bool {
	if c.hasPrintedRoute() || os.Getenv(ownRouteVariable) == c.Host {
		return true
	}
	verdict, warning := c.host.Verdict(ctx)
	if warning != "" {
		warn(warning)
	}
	return verdict.UsesTeleport() || verdict == route.OwnTsh
}

// connectWithoutTeleport uses the user's own ProxyJump or ProxyCommand, or else connects directly.
func (c *connection) connectWithoutTeleport(ctx context.Context) error {
	ownRoute := c.host.Resolved.Route
	if ownRoute.Jump != "" {
		return c.jump(ctx, c.host.ExpandTokens(ownRoute.Jump))
	}
	if !ownRoute.IsDirect() {
		args := shellArgs(c.host.ExpandTokens(ownRoute.Command))
		env := append(os.Environ(), ownRouteVariable+"="+c.Host)
		return execUnlessCancelled(ctx, args, env)
	}
	conn, err := c.dialDirectly(ctx)
	if err != nil {
		return err
	}
	relay(ctx, conn)
	return nil
}

func (c *connection) dialDirectly(ctx context.Context) (net.Conn, error) {
	networks := map[string]string{"inet": "tcp4", "inet6": "tcp6"}
	network := cmp.Or(networks[c.host.Resolved.Value("addressfamily")], "tcp")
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
	return execUnlessCancelled(ctx, append(args, "ssh://"+hops), os.Environ())
}

// relay copies data between ssh's pipes and conn until either side closes.
func relay(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	go func() {
		_, _ = io.Copy(conn, os.Stdin)
		conn.Close()
	}()
	_, _ = io.Copy(os.Stdout, conn) // ssh reports it if the connection ends too soon.
}

// execUnlessCancelled hands ssh's connection to another program, unless the user has pressed Ctrl-C. That
// program would have missed the signal, and would keep running without ssh.
func execUnlessCancelled(ctx context.Context, args, env []string) error {
	if ctx.Err() != nil {
		return errCancelled
	}
	return execProgram(args, env)
}
