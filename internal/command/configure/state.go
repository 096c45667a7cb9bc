package configure

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
)

// changeState lets change edit the state of an existing installation, and then generates the files again.
// Files from an earlier release are pointed at this program.
func (c Command) changeState(change func(sshsetup.Folder, *sshsetup.State) error) error {
	folder, err := sshsetup.DefaultFolder()
	if err != nil {
		return err
	}
	if _, isInstalled := folder.State(); !isInstalled {
		return fmt.Errorf("there is no %s yet\nrun: hwagent ssh-config --install", folder.Generated())
	}
	_, err = folder.Update(func(state sshsetup.State) (sshsetup.State, error) {
		if state.IsOutdated {
			state.Program = c.Program
		}
		err := change(folder, &state)
		return state, err
	})
	return err
}

// indexOfCluster returns the index of the cluster with this name, in any letter case, or -1.
func indexOfCluster(clusters []teleport.Cluster, name string) int {
	return slices.IndexFunc(clusters, func(c teleport.Cluster) bool { return strings.EqualFold(c.Name, name) })
}

// FindCluster returns the cluster with this name, in any letter case. Its error lists the known clusters.
func FindCluster(folder sshsetup.Folder, clusters []teleport.Cluster, name string) (teleport.Cluster, error) {
	i := indexOfCluster(clusters, name)
	if i < 0 {
		known := joinNames(clusters)
		return teleport.Cluster{}, fmt.Errorf("%s has no cluster %q\nits clusters are: %s", folder.Generated(), name, known)
	}
	return clusters[i], nil
}

// joinNames lists the clusters' names for a message.
func joinNames(clusters []teleport.Cluster) string {
	var names []string
	for _, c := range clusters {
		names = append(names, c.Name)
	}
	return cmp.Or(strings.Join(names, ", "), "none")
}
