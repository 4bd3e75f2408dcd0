"""What did the fleet do over a range of days?"""
