package proxy

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"hwagent/internal/route"
	"hwagent/internal/teleport/nodes"
	"hwagent/internal/text"
)

// This file explains a dial that found no node, or more than one.

// refreshNode looks the node up again in a fresh list, if the list can be refreshed without a prompt. The PIN
// is likely to be cached, because tsh has just used it.
func (c *connection) refreshNode(ctx context.Context) (isCurrent bool) {
	isCurrent = c.host.List.AwaitRefresh(ctx)
	c.host.LookUpAgain()
	return isCurrent
}

// whyNoNode explains why tsh found no node. It returns nil if tsh's own message is the best explanation.
func (c *connection) whyNoNode(ctx context.Context, isListCurrent bool) error {
	if c.host.Node.IsListed() {
		return nil
	}
	problem := fmt.Sprintf("%s has no node %s", c.Cluster.Name, c.host.Node.Name)
	if !isListCurrent {
		problem += " that is reachable"
	}
	if similar := nodes.Nearest(nodes.All(c.folder, c.state), c.Host); len(similar) > 0 {
		return fmt.Errorf("%s\nhwagent: did you mean %s?", problem, strings.Join(similar, " or "))
	}
	if route.Resolves(ctx, c.Host) {
		problem += "\nhwagent: if it is a host outside Teleport, connect to it once with: ssh -o ProxyCommand=none " + c.Host
	}
	return fmt.Errorf("%s\nhwagent: to list its nodes, run: hwagent hosts", problem)
}

func (c *connection) whyAmbiguous() error {
	message := fmt.Sprintf("%s has several nodes named %s", c.Cluster.Name, c.host.Node.Name)
	if len(c.host.Node.IDs) < 2 {
		return fmt.Errorf("%s\nhwagent: to see their IDs, run: hwagent hosts %s", message, c.host.Node.Name)
	}
	message += "; choose one by its ID:"
	for _, id := range c.host.Node.IDs {
		message += "\n  " + text.Clean(id) + "." + c.Cluster.Name
	}
	return errors.New(message)
}

func (c *connection) refreshListIfOld(ctx context.Context) {
	if !c.isPrinted {
		c.host.List.RefreshIfOld(ctx)
	}
}
