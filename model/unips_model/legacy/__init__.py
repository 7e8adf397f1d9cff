"""The networks that releases 0.1.0 and 0.2.0 stored, apart from 0.2.0's `nano`. They are only ever loaded."""
