package proxy

import (
	"context"
	"fmt"
	"os"
	"os/exec"

	"hwagent/internal/platform/system"
	"hwagent/internal/route"
)

// whyNoNode is for a dial that has found no node. If route had only taken the host for one because
// the cluster could not be asked, that is remembered, and the error says so. Otherwise it is nil.
func (c *connection) whyNoNode(ctx context.Context) error {
	if c.isPrinted {
		return nil
	}
	verdict := route.Decide(c.host.Facts(ctx))
	if verdict != route.PerhapsNode && verdict != route.NoSuchNode {
		return nil
	}
	if err := c.host.List.NoteAbsent(c.host.Node); err != nil {
		return err
	}
	return fmt.Errorf("%s has no node %s, so from now on ssh goes to %s as it would without hwagent\n"+
		"hwagent: run the command again; if it is a node after all, delete %s",
		c.Cluster.Name, c.host.Node, c.Host, c.host.List.AbsenceFile(c.host.Node))
}

// renewList has an old list of nodes renewed, if that needs nothing of the person now.
// It is left to a process of its own, since ssh may end at any moment.
func (c *connection) renewList(ctx context.Context) {
	self, err := os.Executable()
	if err != nil || c.isPrinted || !c.host.List.IsDue(context.WithoutCancel(ctx)) {
		return
	}
	cmd := exec.Command(self, "route", "--renew="+c.Cluster.Name)
	cmd.SysProcAttr = system.Detached()
	if cmd.Start() == nil {
		go func() { _ = cmd.Wait() }()
	}
}
