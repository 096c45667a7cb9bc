package proxy

import (
	"cmp"
	"context"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"hwagent/internal/sshconfig"
)

const (
	// directWait is how long a known host gets to answer, before Teleport is tried.
	directWait = 5 * time.Second

	// ownRouteVariable names the host for which the person's own ProxyCommand is running.
	// If that command leads back here, it is not run again.
	ownRouteVariable = "HWAGENT_OWN_ROUTE"
)

// takeOwnWay goes the way that ssh would have gone without our blocks, if the person
// has chosen that way or has used it before. It reports whether it did.
func (c *connection) takeOwnWay(ctx context.Context) (taken bool, err error) {
	route := c.usual.Route
	if route.RunsTsh() || os.Getenv(ownRouteVariable) == c.Host {
		return false, nil
	}
	_, inCluster := c.node()
	isChosen := !inCluster || route != c.anyHost.Route
	if !isChosen && !c.isKnownHost(ctx) {
		return false, nil
	}
	if route.Jump != "" {
		return true, c.jump(route.Jump)
	}
	if route.Command != "" && route.Command != "none" {
		return true, c.runOwnCommand(route.Command)
	}
	dialer := net.Dialer{}
	if !isChosen {
		dialer.Timeout = min(directWait, cmp.Or(c.usual.ConnectTimeout/2, directWait))
	}
	conn, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(c.Host, c.Port))
	if err != nil {
		return isChosen, err
	}
	return true, relay(ctx, conn)
}

// jump does what ssh does for a ProxyJump.
func (c *connection) jump(hops string) error {
	args := []string{cmp.Or(sshconfig.FindProgram("ssh"), "ssh"), "-W", "[" + c.Host + "]:" + c.Port}
	if c.call.ConfigFile != "" {
		args = append(args, "-F", c.call.ConfigFile)
	}
	if i := strings.LastIndexByte(hops, ','); i >= 0 {
		args = append(args, "-J", hops[:i])
		hops = hops[i+1:]
	}
	return become(append(args, "ssh://"+hops), os.Environ())
}

// runOwnCommand does what ssh does for a ProxyCommand.
func (c *connection) runOwnCommand(command string) error {
	typed := cmp.Or(c.call.Host, c.Host)
	tokens := strings.NewReplacer(
		"%%", "%", "%h", c.Host, "%p", c.Port, "%r", c.usual.User, "%n", typed, "%k", cmp.Or(c.usual.HostKeyAlias, typed))
	return become(inShell(tokens.Replace(command)), environWith(ownRouteVariable+"="+c.Host))
}

func relay(ctx context.Context, conn net.Conn) error {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	go func() {
		_, _ = io.Copy(conn, os.Stdin)
		conn.Close()
	}()
	_, _ = io.Copy(os.Stdout, conn) // ssh tells if the connection ends too soon
	return nil
}
