package configure

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
)

// PrintBlocks prints a Host block for each cluster that has a login, even an expired one.
// It changes no file.
func (c Command) PrintBlocks(ctx context.Context) error {
	folder, err := sshsetup.DefaultFolder()
	if err != nil {
		return err
	}
	settings, logins := c.settingsAndLogins(ctx, c.Tsh)
	// The stored state is needed because it records which leaves the user has accepted.
	stored, _ := folder.State()
	clusters := teleport.MergeLogins(logins, stored.Clusters)
	clusters = slices.DeleteFunc(clusters, func(cluster teleport.Cluster) bool { return !cluster.LoggedIn })
	state := sshsetup.State{Settings: settings, Clusters: clusters}
	c.warnOfSkippedClusters(state.Names())
	blocks := folder.Print(state)
	if blocks == "" {
		homes := strings.Join(c.Homes, " or ")
		return fmt.Errorf("no usable login with a hardware key in %s\nlog in first: hwagent login", homes)
	}
	_, err = fmt.Fprint(c.Stdout, blocks)
	return err
}
