// Package nodes keeps each cluster's list of nodes, as a cache of `tsh ls`. Nodes choose
// their own names and labels, so a list is untrusted text.
//
// # When is a list refreshed?
//
// Only commands refresh a list. The agent never does, there is no timer, and a list never expires.
// A refresh needs a valid login, and fails without running tsh if there is none. After a failure, the old list stays.
//
// These commands refresh in the foreground (foreground.go). They skip a list that is less than a minute old.
//
//   - `hwagent hosts` calls RefreshAll, which may ask for the PIN or a touch. With --cached it refreshes nothing.
//   - `hwagent hosts` calls RefreshAllUnattended instead if its table is piped into another program at
//     a terminal, and some list exists. That skips each list that needs the PIN or a touch.
//   - `hwagent login` calls Fetch for the root that it has logged in to, if the SSH setup is installed.
//     `hwagent ssh-config --install`, and an `hwagent install` that sets up ssh, call it for every root.
//     Fetch may ask for the PIN or a touch, and then also gives the root's leaves up to 10 seconds.
//     A login that ssh has started does not call it.
//
// These events start a refresh in the background (background.go), but only if that needs no PIN and no touch:
//
//   - The routing verdict is Unlisted, in `hwagent route` or `hwagent proxy`. route.Host.Verdict then
//     calls AwaitRefresh, except for `ssh -G` and `ssh -O`.
//   - tsh reports that a node is missing or ambiguous. `hwagent proxy` then calls AwaitRefresh.
//   - A connection has lasted 3 seconds, or ends. `hwagent proxy` then calls RefreshIfOld,
//     which only refreshes a list that is missing or over an hour old.
//   - Fetch has refreshed a root. It then calls StartRefresh, which goes on to the leaves as described below.
//
// If `hwagent proxy` was given --cluster, as in a block that `hwagent ssh-config` prints, only the Unlisted verdict
// makes it refresh. AwaitRefresh skips a list that is less than 10 seconds old. After a failed attempt, it and
// RefreshIfOld start no new one for a minute, though AwaitRefresh may still do so in the first 10 seconds.
// Unless it fails, a background refresh goes on to the other lists behind the same proxy that are missing
// or over 12 hours old.
//
// # Files
//
// The paths of the lists, and their locks, are in internal/sshsetup/paths.go.
//
//	foreground.go  the refreshes that the user waits for
//	background.go  the refreshes in a detached process, and the ages at which they start
//	refresh.go     one run of `tsh ls`, under the list's lock
//	list.go        the file's format, and reading it
//	find.go        the node that a host name refers to
//	hosts.go       the host name that each node gets
//	nearest.go     suggestions for a mistyped name
package nodes
