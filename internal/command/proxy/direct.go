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

// A Way is how a host is reached.
type Way struct {
	Kind  WayKind
	Route sshconfig.Route // with OwnRoute; if it is empty, the way is the direct one
}

// A WayKind is one of three.
type WayKind int

// The kinds of Way.
const (
	Teleport WayKind = iota
	OwnRoute
	DirectIfAnswers // and else through Teleport
)

// chooseWay takes the way that ssh would have gone without our blocks, if the person has
// chosen it for this host or has used it before. For the second, it returns the proof.
func (c *connection) chooseWay(ctx context.Context) (Way, *sshconfig.Place) {
	route := c.usual.Route
	if route.RunsTsh() || os.Getenv(ownRouteVariable) == c.Host {
		return Way{Kind: Teleport}, nil
	}
	_, inCluster := c.node()
	hasRoute := route != sshconfig.Route{}
	isChosen := hasRoute && (route != c.generalRoute || c.config.SinglesOut(c.call.Host))
	if isChosen || !inCluster {
		return Way{OwnRoute, route}, nil
	}
	knownAt := c.findKnownHost(ctx)
	switch {
	case knownAt == nil:
		return Way{Kind: Teleport}, nil
	case hasRoute && route.Command != "none":
		return Way{OwnRoute, route}, knownAt
	}
	return Way{Kind: DirectIfAnswers}, knownAt
}

// take reports false if it is Teleport's turn.
func (c *connection) take(ctx context.Context, way Way) (taken bool, err error) {
	switch {
	case way.Kind == Teleport:
		return false, nil
	case way.Route.Jump != "":
		return true, c.jump(ctx, way.Route.Jump)
	case way.Route.Command != "" && way.Route.Command != "none":
		command := inShell(c.expandTokens(way.Route.Command))
		return true, handOver(ctx, command, environWith(ownRouteVariable+"="+c.Host))
	}
	var limit time.Duration
	if way.Kind == DirectIfAnswers {
		limit = min(directWait, cmp.Or(c.usual.ConnectTimeout/2, directWait))
	}
	conn, err := c.dial(ctx, limit)
	if err != nil {
		return way.Kind == OwnRoute, err
	}
	relay(ctx, conn)
	return true, nil
}

func (c *connection) dial(ctx context.Context, limit time.Duration) (net.Conn, error) {
	network := cmp.Or(map[string]string{"inet": "tcp4", "inet6": "tcp6"}[c.usual.AddressFamily], "tcp")
	dialer := net.Dialer{Timeout: limit}
	if c.usual.BindAddress != "" {
		local, err := net.ResolveTCPAddr(network, net.JoinHostPort(c.usual.BindAddress, "0"))
		if err != nil {
			return nil, err
		}
		dialer.LocalAddr = local
	}
	return dialer.DialContext(ctx, network, net.JoinHostPort(c.Host, c.Port))
}

// jump does what ssh does for a ProxyJump.
func (c *connection) jump(ctx context.Context, hops string) error {
	args := []string{cmp.Or(sshconfig.FindProgram("ssh"), "ssh"), "-W", "[" + c.Host + "]:" + c.Port}
	if c.call.ConfigFile != "" {
		args = append(args, "-F", c.call.ConfigFile)
	}
	if i := strings.LastIndexByte(hops, ','); i >= 0 {
		args = append(args, "-J", hops[:i])
		hops = hops[i+1:]
	}
	return handOver(ctx, append(args, "ssh://"+hops), os.Environ())
}

// expandTokens does what ssh does to a ProxyCommand.
func (c *connection) expandTokens(command string) string {
	typed := cmp.Or(c.call.Host, c.Host)
	alias := cmp.Or(c.usual.HostKeyAlias, typed)
	tokens := strings.NewReplacer("%%", "%", "%h", c.Host, "%p", c.Port, "%r", c.usual.User, "%n", typed, "%k", alias)
	return tokens.Replace(command)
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
