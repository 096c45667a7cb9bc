// Package away tells when the person leaves the machine: it goes to sleep, or the
// screen is locked.
package away
