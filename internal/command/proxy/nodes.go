package proxy

import (
	"context"
	"fmt"
	"strings"

	"hwagent/internal/nodes"
	"hwagent/internal/route"
)

// whyNoNode is for a dial that has found no node. It is nil if tsh's own words are the best that we have.
func (c *connection) whyNoNode(ctx context.Context) error {
	if c.isPrinted {
		return nil
	}
	// The PIN is likely to be cached by now.
	isCertain := c.host.List.RenewUnattended(ctx)
	c.host.PlaceIn(c.Cluster, c.Host)
	if c.mayBeNoNode(ctx) {
		return c.leaveToSSH()
	}
	if c.host.IsListed {
		return nil
	}
	problem := fmt.Sprintf("%s has no node %s", c.Cluster.Name, c.host.Node)
	if !isCertain {
		problem += " that answers"
	}
	if near := nodes.Nearest(nodes.All(c.folder, c.state), c.Host); len(near) > 0 {
		return fmt.Errorf("%s\nhwagent: did you mean %s?", problem, strings.Join(near, " or "))
	}
	if isCertain {
		return fmt.Errorf("%s\nhwagent: to see those that it has: hwagent hosts", problem)
	}
	return nil
}

// mayBeNoNode reports whether route has only taken the host for a node because the cluster could not be asked.
func (c *connection) mayBeNoNode(ctx context.Context) bool {
	verdict := route.Decide(c.host.Facts(ctx))
	return verdict == route.PerhapsNode || verdict == route.NoSuchNode
}

// leaveToSSH is for such a host, once the cluster has said that it is no node.
func (c *connection) leaveToSSH() error {
	if err := c.host.List.NoteAbsent(c.host.Node); err != nil {
		return err
	}
	return fmt.Errorf("%s has no node %s, so from now on ssh goes to %s as it would without hwagent\n"+
		"hwagent: run the command again; if it is a node after all, delete %s",
		c.Cluster.Name, c.host.Node, c.Host, c.host.List.AbsenceFile(c.host.Node))
}

func (c *connection) renewList(ctx context.Context) {
	if !c.isPrinted {
		c.host.List.RenewLater(ctx)
	}
}
