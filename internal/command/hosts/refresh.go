package hosts

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"hwagent/internal/route"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/teleport/nodes"
	"hwagent/internal/teleport/tsh"
)

// A Query is what the user has asked `hwagent hosts` for.
type Query struct {
	// Words must all match a host for it to be listed.
	Words []string
	// Cached means that no list is refreshed, however old it is.
	Cached bool
	// IsForPicker means that the table goes to a program, such as fzf, that takes over the terminal.
	IsForPicker bool
	// ShowProgress is called before a refresh that may prompt, with the number of lists. It returns
	// a function to call as lists are finished, and one to call at the end.
	ShowProgress func(total int) (update func(done int), stop func())
}

// A Listing is the answer to a Query.
type Listing struct {
	Report Report

	folder         sshsetup.Folder
	state          sshsetup.State
	lists          []nodes.List
	wasFullRefresh bool
}

// List refreshes the node lists of all clusters, as far as the query allows, and then reads them.
//
// A picker leaves no place for a prompt, so it only gets the refreshes that need no PIN and no touch.
// The exception is when no list exists yet, because there would be nothing to pick from.
func List(ctx context.Context, query Query) (Listing, error) {
	folder, state, err := sshsetup.Load()
	if err != nil {
		return Listing{}, err
	}
	state = state.WithLatestLogins()
	lists := nodes.All(folder, state)
	if len(lists) == 0 {
		return Listing{}, errors.New("you have no cluster yet\nlog in first: hwagent login --proxy=teleport.example.com")
	}

	listing := Listing{folder: folder, state: state, lists: lists}
	var refreshErrors []error
	switch {
	case query.Cached:
		refreshErrors = make([]error, len(lists))
	case query.IsForPicker && listing.HasAnyList():
		refreshErrors = nodes.RefreshAllUnattended(ctx, lists)
	default:
		update, stop := query.ShowProgress(len(lists))
		refreshErrors = nodes.RefreshAll(ctx, lists, update)
		stop()
		listing.wasFullRefresh = true
	}
	if err := ctx.Err(); err != nil {
		return Listing{}, err
	}
	listing.Report = newReport(lists, refreshErrors, query.Words)
	return listing, nil
}

// HasAnyList reports whether the list of at least one cluster has ever been fetched. If not, the
// report must not be printed, because an empty inventory would be mistaken for a valid one.
func (l Listing) HasAnyList() bool {
	return slices.ContainsFunc(l.lists, nodes.List.Exists)
}

// Conflicts returns the nodes that ssh will not reach through Teleport until the user accepts them.
// The check can take a second, so it is skipped for --cached and for a picker.
func (l Listing) Conflicts(ctx context.Context) []route.Conflict {
	if !l.wasFullRefresh || !l.folder.Installed() {
		return nil
	}
	return route.Conflicts(ctx, l.folder, l.state)
}

// FetchAfterLogin fetches the node lists of the clusters behind the current proxy of a tsh home,
// which is the one that the user has just logged in to. It does nothing before `ssh-config --install`.
func FetchAfterLogin(ctx context.Context, home string, warn func(message string)) {
	folder, state, err := sshsetup.Load()
	if err != nil {
		return
	}
	if _, isInstalled := folder.State(); !isInstalled {
		return
	}
	current := teleport.Cluster{Proxy: tsh.Program{Home: home}.CurrentProxy()}
	lists := nodes.All(folder, state.WithLatestLogins())
	lists = slices.DeleteFunc(lists, func(l nodes.List) bool {
		return l.Cluster.ProxyHost() != current.ProxyHost()
	})
	Fetch(ctx, lists, warn)
}

// Fetch fetches node lists after an installation or a login, even if that needs the PIN or a touch.
// A failure only causes a warning, because ssh reaches most nodes without a list.
func Fetch(ctx context.Context, lists []nodes.List, warn func(message string)) {
	for _, root := range lists {
		if root.Cluster.IsLeaf() || !root.CanRefresh(ctx) {
			continue
		}
		name := root.Cluster.Name
		if !root.IsUnattended(ctx) {
			warn("fetching the list of nodes of " + name + ", which needs your key")
		}
		if err := nodes.Fetch(ctx, root, lists); err != nil {
			warn(fmt.Sprintf("cannot list the nodes of %s: %v\nto try again, run: hwagent hosts", name, err))
		}
	}
}
