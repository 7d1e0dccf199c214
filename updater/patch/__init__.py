"""Makes and applies patches, hash trees and FEC. Nothing here opens a file."""
