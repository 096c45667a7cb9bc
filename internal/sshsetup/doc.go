// Package sshsetup generates hwagent's files in ~/.ssh, and keeps them up to date.
//
// The generated files decide nothing. They make ssh run `hwagent route` for the names that may be
// nodes. Those names follow from the clusters and from the user's own files.
//
// paths.go has a table of every file that hwagent writes under ~/.ssh, with its writer and its lock.
package sshsetup
