// Package docs holds no code, only the tests that links to the documentation resolve.
package docs
