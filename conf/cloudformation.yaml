AWSTemplateFormatVersion: "2010-09-09"
Description: The fleetstream live job on Managed Flink, with its streams, tables, history, bus, role and alarms; and if wanted the fan-out job and the websocket API.

Parameters:
  CodeBucket:
    Type: String
    Description: The bucket that holds the zip from `fleetstream package`.
  CodeKey:
    Type: String
    Default: fleetstream.zip
  CodeVersion:
    Type: String
    Default: ""
    Description: That object's version. A new zip under the same key is used only once this changes.
  FanOutParallelism:
    Type: Number
    Default: 1
    MinValue: 1
    MaxValue: 128
  Parallelism:
    Type: Number
    Default: 2
    MinValue: 1
    MaxValue: 128
  Buckets:
    Type: Number
    Default: 4
    MinValue: 1
    MaxValue: 128
    Description: The most parallelism that the job can ever use. Fixed once it has state.
  SecretArn:
    Type: String
    Default: ""
    Description: A Secrets Manager secret with a JSON object of settings, such as redis.url.
  OpenSearchDomainArn:
    Type: String
    Default: ""
    Description: A domain to write to. Put opensearch.url and opensearch.aws_region in the secret.
  OutputStreamArns:
    Type: CommaDelimitedList
    Default: ""
    Description: Streams that the job may write to. Name them in the settings too, such as kinesis.events_stream.
  WithFanOut:
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
    Description: Whether to make the fan-out application. It needs redis.url in the secret.
  ApiCodeKey:
    Type: String
    Default: ""
    Description: The zip from `fleetstream package --api-out`, to make the websocket API and the fan-out application.
  ApiCodeVersion:
    Type: String
    Default: ""
  AlarmTopicArn:
    Type: String
    Default: ""
    Description: An SNS topic that the alarms tell.
  LagAlarmMillis:
    Type: Number
    Default: 60000
    MinValue: 1000
  SubnetIds:
    Type: CommaDelimitedList
    Default: ""
    Description: To reach Redis or OpenSearch in a VPC. They need a route to AWS's other services.
  SecurityGroupIds:
    Type: CommaDelimitedList
    Default: ""

Rules:
  SubscriptionsNeedRedis:
    RuleCondition: !Or [!Equals [!Ref WithFanOut, "true"], !Not [!Equals [!Ref ApiCodeKey, ""]]]
    Assertions:
      - Assert: !Not [!Equals [!Ref SecretArn, ""]]
        AssertDescription: Subscriptions need SecretArn, a secret that has redis.url.

Conditions:
  HasCodeVersion: !Not [!Equals [!Ref CodeVersion, ""]]
  HasOutputStreams: !Not [!Equals [!Join ["", !Ref OutputStreamArns], ""]]
  HasApi: !Not [!Equals [!Ref ApiCodeKey, ""]]
  HasApiCodeVersion: !Not [!Equals [!Ref ApiCodeVersion, ""]]
  HasFanOut: !Or [!Equals [!Ref WithFanOut, "true"], !Not [!Equals [!Ref ApiCodeKey, ""]]]
  HasAlarmTopic: !Not [!Equals [!Ref AlarmTopicArn, ""]]
  HasSecret: !Not [!Equals [!Ref SecretArn, ""]]
  HasOpenSearch: !Not [!Equals [!Ref OpenSearchDomainArn, ""]]
  InVpc: !Not [!Equals [!Join ["", !Ref SubnetIds], ""]]

Resources:
  TelemetryStream:
    Type: AWS::Kinesis::Stream
    DeletionPolicy: Delete
    UpdateReplacePolicy: Retain
    Properties:
      StreamModeDetails: { StreamMode: ON_DEMAND }
      RetentionPeriodHours: 168
      StreamEncryption: { EncryptionType: KMS, KeyId: alias/aws/kinesis }

  FencesStream:
    Type: AWS::Kinesis::Stream
    DeletionPolicy: Delete
    UpdateReplacePolicy: Retain
    Properties:
      ShardCount: 1
      RetentionPeriodHours: 168
      StreamEncryption: { EncryptionType: KMS, KeyId: alias/aws/kinesis }

  FixesTable:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${AWS::StackName}-fixes
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - { AttributeName: spanId, AttributeType: S }
        - { AttributeName: timestamp, AttributeType: S }
      KeySchema: [{ AttributeName: spanId, KeyType: HASH }, { AttributeName: timestamp, KeyType: RANGE }]

  VehicleFixesTable:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${AWS::StackName}-vehicle-fixes
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - { AttributeName: deviceId, AttributeType: S }
        - { AttributeName: timestamp, AttributeType: S }
      KeySchema: [{ AttributeName: deviceId, KeyType: HASH }, { AttributeName: timestamp, KeyType: RANGE }]

  MinutesTable:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${AWS::StackName}-minutes
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - { AttributeName: deviceId, AttributeType: S }
        - { AttributeName: spanId, AttributeType: S }
        - { AttributeName: timeStamp, AttributeType: S }
      KeySchema: [{ AttributeName: spanId, KeyType: HASH }, { AttributeName: timeStamp, KeyType: RANGE }]
      GlobalSecondaryIndexes:
        - IndexName: by-vehicle
          KeySchema: [{ AttributeName: deviceId, KeyType: HASH }, { AttributeName: timeStamp, KeyType: RANGE }]
          Projection: { ProjectionType: ALL }

  SpansTable:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${AWS::StackName}-spans
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - { AttributeName: deviceId, AttributeType: S }
        - { AttributeName: timestamp, AttributeType: S }
      KeySchema: [{ AttributeName: deviceId, KeyType: HASH }, { AttributeName: timestamp, KeyType: RANGE }]

  TransitionsTable:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${AWS::StackName}-transitions
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - { AttributeName: deviceId, AttributeType: S }
        - { AttributeName: timestamp, AttributeType: S }
      KeySchema: [{ AttributeName: deviceId, KeyType: HASH }, { AttributeName: timestamp, KeyType: RANGE }]

  SegmentsTable:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${AWS::StackName}-segments
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - { AttributeName: deviceId, AttributeType: S }
        - { AttributeName: timestamp, AttributeType: S }
      KeySchema: [{ AttributeName: deviceId, KeyType: HASH }, { AttributeName: timestamp, KeyType: RANGE }]

  FenceEventsTable:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${AWS::StackName}-fence-events
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - { AttributeName: deviceId, AttributeType: S }
        - { AttributeName: eventKey, AttributeType: S }
      KeySchema: [{ AttributeName: deviceId, KeyType: HASH }, { AttributeName: eventKey, KeyType: RANGE }]

  VehicleEventsTable:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${AWS::StackName}-vehicle-events
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - { AttributeName: deviceId, AttributeType: S }
        - { AttributeName: eventKey, AttributeType: S }
      KeySchema: [{ AttributeName: deviceId, KeyType: HASH }, { AttributeName: eventKey, KeyType: RANGE }]

  OwnersTable:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${AWS::StackName}-owners
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - { AttributeName: deviceId, AttributeType: S }
        - { AttributeName: timestamp, AttributeType: S }
      KeySchema: [{ AttributeName: deviceId, KeyType: HASH }, { AttributeName: timestamp, KeyType: RANGE }]

  NotesTable:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${AWS::StackName}-notes
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - { AttributeName: name, AttributeType: S }
        - { AttributeName: shelf, AttributeType: S }
      KeySchema: [{ AttributeName: shelf, KeyType: HASH }, { AttributeName: name, KeyType: RANGE }]
      TimeToLiveSpecification: { AttributeName: expires_at, Enabled: true }

  History:
    Type: AWS::S3::Bucket
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      LifecycleConfiguration:
        Rules:
          - Status: Enabled
            AbortIncompleteMultipartUpload: { DaysAfterInitiation: 1 }

  Bus:
    Type: AWS::Events::EventBus
    Properties:
      Name: !Ref AWS::StackName

  LogGroup:
    Type: AWS::Logs::LogGroup
    DeletionPolicy: Delete
    UpdateReplacePolicy: Delete
    Properties:
      RetentionInDays: 30

  LogStream:
    Type: AWS::Logs::LogStream
    Properties:
      LogGroupName: !Ref LogGroup

  Role:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: { Service: kinesisanalytics.amazonaws.com }
            Action: sts:AssumeRole
      Policies:
        - PolicyName: job
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [s3:GetObject, s3:GetObjectVersion]
                Resource: !Sub arn:${AWS::Partition}:s3:::${CodeBucket}/${CodeKey}
              - Effect: Allow
                Action:
                  - kinesis:DescribeStreamSummary
                  - kinesis:ListShards
                  - kinesis:GetShardIterator
                  - kinesis:GetRecords
                Resource: [!GetAtt TelemetryStream.Arn, !GetAtt FencesStream.Arn]
              - Effect: Allow
                Action:
                  - dynamodb:DescribeTable
                  - dynamodb:BatchWriteItem
                  - dynamodb:PutItem
                  - dynamodb:DeleteItem
                  - dynamodb:Query
                  - dynamodb:Scan
                  - dynamodb:UpdateItem
                  - dynamodb:DescribeTimeToLive
                  - dynamodb:UpdateTimeToLive
                Resource:
                  - !GetAtt FixesTable.Arn
                  - !GetAtt VehicleFixesTable.Arn
                  - !GetAtt MinutesTable.Arn
                  - !GetAtt SpansTable.Arn
                  - !GetAtt TransitionsTable.Arn
                  - !GetAtt SegmentsTable.Arn
                  - !GetAtt FenceEventsTable.Arn
                  - !GetAtt VehicleEventsTable.Arn
                  - !GetAtt OwnersTable.Arn
                  - !GetAtt NotesTable.Arn
              - Effect: Allow
                Action: dynamodb:Query
                Resource: !Sub ${MinutesTable.Arn}/index/by-vehicle
              - Effect: Allow
                Action: dynamodb:GetItem
                Resource: !GetAtt NotesTable.Arn
              - Effect: Allow
                Action: dynamodb:BatchGetItem
                Resource: [!GetAtt VehicleFixesTable.Arn, !GetAtt NotesTable.Arn]
              - Effect: Allow
                Action: s3:ListBucket
                Resource: !GetAtt History.Arn
              - Effect: Allow
                Action: [s3:GetObject, s3:PutObject, s3:DeleteObject, s3:AbortMultipartUpload]
                Resource: !Sub ${History.Arn}/*
              - Effect: Allow
                Action: [events:DescribeEventBus, events:PutEvents]
                Resource: !GetAtt Bus.Arn
              - Effect: Allow
                Action: [logs:DescribeLogStreams, logs:PutLogEvents]
                Resource: !GetAtt LogGroup.Arn
              - Effect: Allow
                Action: logs:DescribeLogGroups
                Resource: !Sub arn:${AWS::Partition}:logs:${AWS::Region}:${AWS::AccountId}:log-group:*
              - !If
                - HasOutputStreams
                - Effect: Allow
                  Action: [kinesis:DescribeStreamSummary, kinesis:PutRecords]
                  Resource: !Ref OutputStreamArns
                - !Ref AWS::NoValue
              - !If
                - HasApi
                - Effect: Allow
                  Action: execute-api:ManageConnections
                  Resource: !Sub arn:${AWS::Partition}:execute-api:${AWS::Region}:${AWS::AccountId}:${Api}/live/*
                - !Ref AWS::NoValue
              - !If
                - HasSecret
                - Effect: Allow
                  Action: secretsmanager:GetSecretValue
                  Resource: !Ref SecretArn
                - !Ref AWS::NoValue
              - !If
                - HasOpenSearch
                - Effect: Allow
                  Action: [es:ESHttpGet, es:ESHttpPost, es:ESHttpPut]
                  Resource: !Sub ${OpenSearchDomainArn}/*
                - !Ref AWS::NoValue
              # The service makes network interfaces in the VPC, which cannot be named beforehand.
              - !If
                - InVpc
                - Effect: Allow
                  Action:
                    - ec2:DescribeVpcs
                    - ec2:DescribeSubnets
                    - ec2:DescribeSecurityGroups
                    - ec2:DescribeDhcpOptions
                    - ec2:DescribeNetworkInterfaces
                    - ec2:CreateNetworkInterface
                    - ec2:CreateNetworkInterfacePermission
                    - ec2:DeleteNetworkInterface
                  Resource: "*"
                - !Ref AWS::NoValue

  Application:
    Type: AWS::KinesisAnalyticsV2::Application
    Properties:
      RuntimeEnvironment: FLINK-2_2
      ServiceExecutionRole: !GetAtt Role.Arn
      ApplicationConfiguration:
        ApplicationSnapshotConfiguration: { SnapshotsEnabled: true }
        ApplicationCodeConfiguration:
          CodeContentType: ZIPFILE
          CodeContent:
            S3ContentLocation:
              BucketARN: !Sub arn:${AWS::Partition}:s3:::${CodeBucket}
              FileKey: !Ref CodeKey
              ObjectVersion: !If [HasCodeVersion, !Ref CodeVersion, !Ref AWS::NoValue]
        FlinkApplicationConfiguration:
          # Python's errors reach the log as INFO. The alarms find the job's metrics by the application alone.
          MonitoringConfiguration: { ConfigurationType: CUSTOM, LogLevel: INFO, MetricsLevel: APPLICATION }
          ParallelismConfiguration:
            ConfigurationType: CUSTOM
            Parallelism: !Ref Parallelism
            ParallelismPerKPU: 1
            AutoScalingEnabled: false
        VpcConfigurations: !If
          - InVpc
          - [{ SubnetIds: !Ref SubnetIds, SecurityGroupIds: !Ref SecurityGroupIds }]
          - !Ref AWS::NoValue
        EnvironmentProperties:
          PropertyGroups:
            - PropertyGroupId: kinesis.analytics.flink.run.options
              PropertyMap: { python: main.py, jarfile: lib/connectors.jar, pyFiles: site/ }
            - PropertyGroupId: fleetstream.run
              PropertyMap:
                job: telemetry
                secret: !If [HasSecret, !Ref SecretArn, !Ref AWS::NoValue]
            - PropertyGroupId: fleetstream.settings
              PropertyMap:
                aws.region: !Ref AWS::Region
                live.buckets: !Ref Buckets
                kinesis.stream: !GetAtt TelemetryStream.Arn
                kinesis.fences_stream: !GetAtt FencesStream.Arn
                dynamodb.table_prefix: !Ref AWS::StackName
                eventbridge.bus: !Ref Bus
                history.path: !Sub s3://${History}/history

  Logging:
    Type: AWS::KinesisAnalyticsV2::ApplicationCloudWatchLoggingOption
    Properties:
      ApplicationName: !Ref Application
      CloudWatchLoggingOption:
        LogStreamARN: !Sub arn:${AWS::Partition}:logs:${AWS::Region}:${AWS::AccountId}:log-group:${LogGroup}:log-stream:${LogStream}

  LagAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The job is behind its stream, or does not report.
      Namespace: AWS/KinesisAnalytics
      MetricName: lag_ms
      Dimensions: [{ Name: Application, Value: !Ref Application }]
      Statistic: Maximum
      Period: 60
      EvaluationPeriods: 5
      ComparisonOperator: GreaterThanThreshold
      Threshold: !Ref LagAlarmMillis
      TreatMissingData: breaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  ProblemsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A stream or a sink is down, or records aged out unread. The log has the cause.
      Namespace: AWS/KinesisAnalytics
      MetricName: problems
      Dimensions: [{ Name: Application, Value: !Ref Application }]
      Statistic: Maximum
      Period: 60
      EvaluationPeriods: 3
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  CheckpointsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A checkpoint has failed.
      Metrics:
        - Id: failed
          ReturnData: false
          MetricStat:
            Metric:
              Namespace: AWS/KinesisAnalytics
              MetricName: numberOfFailedCheckpoints
              Dimensions: [{ Name: Application, Value: !Ref Application }]
            Stat: Maximum
            Period: 300
        - { Id: rise, Expression: RATE(failed), ReturnData: true }
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  FanOutApplication:
    Type: AWS::KinesisAnalyticsV2::Application
    Condition: HasFanOut
    Properties:
      RuntimeEnvironment: FLINK-2_2
      ServiceExecutionRole: !GetAtt Role.Arn
      ApplicationConfiguration:
        ApplicationSnapshotConfiguration: { SnapshotsEnabled: false }
        ApplicationCodeConfiguration:
          CodeContentType: ZIPFILE
          CodeContent:
            S3ContentLocation:
              BucketARN: !Sub arn:${AWS::Partition}:s3:::${CodeBucket}
              FileKey: !Ref CodeKey
              ObjectVersion: !If [HasCodeVersion, !Ref CodeVersion, !Ref AWS::NoValue]
        FlinkApplicationConfiguration:
          MonitoringConfiguration: { ConfigurationType: CUSTOM, LogLevel: INFO, MetricsLevel: APPLICATION }
          ParallelismConfiguration:
            ConfigurationType: CUSTOM
            Parallelism: !Ref FanOutParallelism
            ParallelismPerKPU: 1
            AutoScalingEnabled: false
        VpcConfigurations: !If
          - InVpc
          - [{ SubnetIds: !Ref SubnetIds, SecurityGroupIds: !Ref SecurityGroupIds }]
          - !Ref AWS::NoValue
        EnvironmentProperties:
          PropertyGroups:
            - PropertyGroupId: kinesis.analytics.flink.run.options
              PropertyMap: { python: main.py, jarfile: lib/connectors.jar, pyFiles: site/ }
            - PropertyGroupId: fleetstream.run
              PropertyMap:
                job: fanout
                secret: !If [HasSecret, !Ref SecretArn, !Ref AWS::NoValue]
            - PropertyGroupId: fleetstream.settings
              PropertyMap:
                aws.region: !Ref AWS::Region
                subscriptions.api_gateway_url: !If
                  - HasApi
                  - !Sub https://${Api}.execute-api.${AWS::Region}.${AWS::URLSuffix}/live
                  - !Ref AWS::NoValue

  FanOutLogStream:
    Type: AWS::Logs::LogStream
    Condition: HasFanOut
    Properties:
      LogGroupName: !Ref LogGroup

  FanOutLogging:
    Type: AWS::KinesisAnalyticsV2::ApplicationCloudWatchLoggingOption
    Condition: HasFanOut
    Properties:
      ApplicationName: !Ref FanOutApplication
      CloudWatchLoggingOption:
        LogStreamARN: !Sub arn:${AWS::Partition}:logs:${AWS::Region}:${AWS::AccountId}:log-group:${LogGroup}:log-stream:${FanOutLogStream}

  Api:
    Type: AWS::ApiGatewayV2::Api
    Condition: HasApi
    Properties:
      Name: !Ref AWS::StackName
      ProtocolType: WEBSOCKET
      RouteSelectionExpression: $request.body.action

  ApiRole:
    Type: AWS::IAM::Role
    Condition: HasApi
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: { Service: lambda.amazonaws.com }
            Action: sts:AssumeRole
      Policies:
        - PolicyName: api
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: execute-api:ManageConnections
                Resource: !Sub arn:${AWS::Partition}:execute-api:${AWS::Region}:${AWS::AccountId}:${Api}/live/*
              - !If
                - HasSecret
                - Effect: Allow
                  Action: secretsmanager:GetSecretValue
                  Resource: !Ref SecretArn
                - !Ref AWS::NoValue
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt LogGroup.Arn
              - !If
                - InVpc
                - Effect: Allow
                  Action:
                    - ec2:DescribeSubnets
                    - ec2:DescribeNetworkInterfaces
                    - ec2:CreateNetworkInterface
                    - ec2:DeleteNetworkInterface
                    - ec2:AssignPrivateIpAddresses
                    - ec2:UnassignPrivateIpAddresses
                  Resource: "*"
                - !Ref AWS::NoValue

  ApiFunction:
    Type: AWS::Lambda::Function
    Condition: HasApi
    Properties:
      Runtime: python3.12
      Handler: fleetstream.api.aws_lambda.handler
      Role: !GetAtt ApiRole.Arn
      MemorySize: 1769
      Timeout: 29
      Code:
        S3Bucket: !Ref CodeBucket
        S3Key: !Ref ApiCodeKey
        S3ObjectVersion: !If [HasApiCodeVersion, !Ref ApiCodeVersion, !Ref AWS::NoValue]
      LoggingConfig: { LogGroup: !Ref LogGroup }
      VpcConfig: !If
        - InVpc
        - { SubnetIds: !Ref SubnetIds, SecurityGroupIds: !Ref SecurityGroupIds }
        - !Ref AWS::NoValue
      Environment:
        Variables:
          FLEETSTREAM_SECRET: !Ref SecretArn
          FLEETSTREAM_SUBSCRIPTIONS__API_GATEWAY_URL: !Sub https://${Api}.execute-api.${AWS::Region}.${AWS::URLSuffix}/live

  ApiPermission:
    Type: AWS::Lambda::Permission
    Condition: HasApi
    Properties:
      Action: lambda:InvokeFunction
      FunctionName: !Ref ApiFunction
      Principal: apigateway.amazonaws.com
      SourceArn: !Sub arn:${AWS::Partition}:execute-api:${AWS::Region}:${AWS::AccountId}:${Api}/*

  ApiIntegration:
    Type: AWS::ApiGatewayV2::Integration
    Condition: HasApi
    Properties:
      ApiId: !Ref Api
      IntegrationType: AWS_PROXY
      IntegrationUri: !Sub arn:${AWS::Partition}:apigateway:${AWS::Region}:lambda:path/2015-03-31/functions/${ApiFunction.Arn}/invocations

  ConnectRoute:
    Type: AWS::ApiGatewayV2::Route
    Condition: HasApi
    Properties:
      ApiId: !Ref Api
      RouteKey: $connect
      Target: !Sub integrations/${ApiIntegration}

  DisconnectRoute:
    Type: AWS::ApiGatewayV2::Route
    Condition: HasApi
    Properties:
      ApiId: !Ref Api
      RouteKey: $disconnect
      Target: !Sub integrations/${ApiIntegration}

  DefaultRoute:
    Type: AWS::ApiGatewayV2::Route
    Condition: HasApi
    Properties:
      ApiId: !Ref Api
      RouteKey: $default
      Target: !Sub integrations/${ApiIntegration}

  ApiStage:
    Type: AWS::ApiGatewayV2::Stage
    Condition: HasApi
    DependsOn: [ConnectRoute, DisconnectRoute, DefaultRoute]
    Properties:
      ApiId: !Ref Api
      StageName: live
      AutoDeploy: true

Outputs:
  FanOutApplication:
    Condition: HasFanOut
    Value: !Ref FanOutApplication
  WebsocketUrl:
    Condition: HasApi
    Value: !Sub wss://${Api}.execute-api.${AWS::Region}.${AWS::URLSuffix}/live
  Application:
    Value: !Ref Application
  TelemetryStream:
    Value: !GetAtt TelemetryStream.Arn
  FencesStream:
    Value: !GetAtt FencesStream.Arn
  History:
    Value: !Sub s3://${History}/history
