// Package away detects that the user has left the machine, because it goes to sleep or its screen is
// locked.
package away
